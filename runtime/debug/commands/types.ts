/** What running a command in the guest takes and gives. */

import type { WaitOptions } from "../../machine.ts";

/** A line for the guest's shell, or a program and its arguments, which no shell sees. */
export type GuestCommand = string | readonly string[];

/** How to run a command. At a time-out or an abort, its whole process group is killed. */
export interface SpawnOptions extends WaitOptions {
  /** Empty by default. */
  stdin?: string | Uint8Array | ReadableStream<Uint8Array>;
  /** `/root` by default. */
  cwd?: string;
  /** Variables besides, or in place of, `PATH` and `HOME`. */
  env?: Readonly<Record<string, string>>;
}

/** How to run a command to its end. */
export interface ExecOptions extends SpawnOptions {
  /** `text`, the default, reads the output as UTF-8. */
  encoding?: "text" | "bytes";
}

/** How a command ended. */
export interface ExitStatus {
  /** As in a shell: 128 and the signal's number after a signal, and 127 if there is no program. */
  readonly code: number;
  /** The number of the signal that ended it, if one did. */
  readonly signal?: number;
}

/** How a command ended, and what it wrote. */
export interface ExecResult<Output = string> extends ExitStatus {
  readonly stdout: Output;
  readonly stderr: Output;
}

/** A command that runs in the guest. One whose output is not read comes to wait, as on a pipe. */
export interface GuestProcess {
  readonly stdout: ReadableStream<Uint8Array>;
  readonly stderr: ReadableStream<Uint8Array>;
  readonly status: Promise<ExitStatus>;
  /** Sends a signal, by default SIGTERM, to its process group. */
  kill(signal?: number | `SIG${string}`): void;
}
