/** The debugging and automation methods of `Vm`. It needs the modules of `debugModules`. */

import type { WaitOptions } from "../machine.ts";
import type { Switcher } from "../roles.ts";
import { VirtualMachine } from "../vm.ts";
import { copyIn, copyOut, readFile, writeFile } from "./commands/files.ts";
import { exec, spawn } from "./commands/run.ts";
import type {
  ExecOptions,
  ExecResult,
  GuestCommand,
  GuestProcess,
  SpawnOptions,
} from "./commands/types.ts";
import { writeCore } from "./core-dump.ts";
import type { HookOptions, Hooks } from "./hooks.ts";
import type { InterruptHold } from "./interrupt-hold.ts";
import { type Profiler, Sampler } from "./profile.ts";
import { symbolsOf } from "./symbols/symbols.ts";
import type {
  BreakpointOptions,
  Frame,
  Hook,
  Place,
  Symbols,
  TraceStep,
  WatchOptions,
} from "./types.ts";

const WORD = 4;

export class DebugLayer extends VirtualMachine {
  readonly #samplers = new Set<Sampler>();
  /** The switcher with the samplers around it, while there are any. */
  #sampled: Switcher | undefined;

  override get switcher(): Switcher {
    return this.#sampled ?? super.switcher;
  }

  /** Names for addresses, and addresses for names. */
  get symbols(): Symbols {
    return this.service("symbols");
  }

  /** The breakpoints and watchpoints that are set. */
  get hooks(): Pick<Hooks, "list" | "divert"> {
    return this.service("hooks");
  }

  /** Pauses before the instruction at `place`, or runs an action there. */
  breakpoint(place: Place, options?: HookOptions<BreakpointOptions>): Hook {
    return this.service<Hooks>("hooks").breakpoint(place, options);
  }

  /** Pauses after each write to `length` bytes at `place`, or runs an action then. */
  watch(place: Place, length: number = WORD, options?: HookOptions<WatchOptions>): Hook {
    return this.service<Hooks>("hooks").watch(place, length, options);
  }

  /** Calls `listener` before each instruction, or before each straight run of them. */
  trace(unit: "instruction" | "block", listener: (step: TraceStep) => unknown): Disposable {
    return this.service<Hooks>("hooks").trace(unit, listener);
  }

  /** Like `step(1)`, but no interrupt comes first, unless the CPU is halted. */
  stepAlone(options?: WaitOptions): Promise<void> {
    this.service<InterruptHold>("interrupt-hold").request();
    return this.step(1, options);
  }

  /** The calls in progress, by the guest's frame pointers, the innermost first. */
  backtrace(): Frame[] {
    return symbolsOf(this).backtrace();
  }

  /** Starts to sample where the guest spends its time, until the result's `stop()`. */
  profile(): Profiler {
    const sampler = new Sampler(this, this.symbols, () => {
      this.#samplers.delete(sampler);
      this.#wrapSwitcher();
    });
    this.#samplers.add(sampler);
    this.#wrapSwitcher();
    return sampler;
  }

  /** Writes RAM and the registers as an ELF core file, which gdb opens. */
  dump(path: string | URL): Promise<void> {
    return Promise.try(() => writeCore(this, path));
  }

  /** Resumes the Linux guest, waits for its boot, and runs a command to its end. */
  exec(command: GuestCommand, options?: ExecOptions & { encoding?: "text" }): Promise<ExecResult>;
  exec(
    command: GuestCommand,
    options: ExecOptions & { encoding: "bytes" },
  ): Promise<ExecResult<Uint8Array>>;
  exec(command: GuestCommand, options?: ExecOptions): Promise<ExecResult<string | Uint8Array>> {
    return exec(this, command, options);
  }

  /** Like `exec`, but returns at once, with the output as streams. */
  spawn(command: GuestCommand, options?: SpawnOptions): GuestProcess {
    return spawn(this, command, options);
  }

  /** Reads a file of the Linux guest. */
  readFile(path: string, options: WaitOptions = {}): Promise<Uint8Array> {
    return readFile(this, path, options);
  }

  /** Writes a file of the Linux guest, and makes its folder if need be. */
  writeFile(
    path: string,
    content: string | Uint8Array | ReadableStream<Uint8Array>,
    options: WaitOptions & { mode?: number } = {},
  ): Promise<void> {
    return writeFile(this, path, content, options);
  }

  /** Copies a file or a folder of the host's, so that it has the name `guestPath` in the guest. */
  copyIn(hostPath: string, guestPath: string, options: WaitOptions = {}): Promise<void> {
    return copyIn(this, hostPath, guestPath, options);
  }

  /** Copies a file or a folder of the guest's, so that it has the name `hostPath` on the host. */
  copyOut(guestPath: string, hostPath: string, options: WaitOptions = {}): Promise<void> {
    return copyOut(this, guestPath, hostPath, options);
  }

  #wrapSwitcher(): void {
    this.#sampled = undefined;
    for (const sampler of this.#samplers) this.#sampled = sampler.around(this.switcher);
  }
}
