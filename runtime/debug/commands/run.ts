/** The two ways to run a command: to its end, or with its output as streams. */

import { ByteQueue } from "../../byte-queue.ts";
import { InputError } from "../../errors.ts";
import type { Machine } from "../../machine.ts";
import { formatSize, MIB } from "../../size.ts";
import { Job } from "./job.ts";
import type { ExecOptions, ExecResult, GuestCommand, GuestProcess, SpawnOptions } from "./types.ts";

const MAX_COLLECTED = 256 * MIB;
/** With this much unread, the guest is told to hold a stream back. One that does not is cut off. */
const HIGH_WATER = MIB;
const MAX_UNREAD = 64 * MIB;

/** Linux's numbers, from 1. */
const SIGNALS = ("HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT " +
  "CHLD CONT STOP TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS")
  .split(" ").map((name) => `SIG${name}`);
const LAST_SIGNAL = 64;

export async function exec(
  vm: Machine,
  command: GuestCommand,
  { encoding = "text", ...options }: ExecOptions = {},
): Promise<ExecResult<string | Uint8Array>> {
  if (encoding !== "text" && encoding !== "bytes") {
    throw new InputError(`the encoding is "text" or "bytes", not ${Deno.inspect(encoding)}`);
  }
  const output = { stdout: new ByteQueue(), stderr: new ByteQueue() };
  const job = new Job(vm, command, options, (stream, bytes) => {
    if (output.stdout.length + output.stderr.length + bytes.length > MAX_COLLECTED) {
      throw new RangeError(
        `the command wrote more than ${formatSize(MAX_COLLECTED)}; use vm.spawn`,
      );
    }
    output[stream].push(bytes);
  });
  const status = await job.status;
  const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
  const [stdout, stderr] = [output.stdout.take(), output.stderr.take()]
    .map((bytes) => encoding === "bytes" ? bytes : decoder.decode(bytes));
  return { ...status, stdout, stderr };
}

export function spawn(
  vm: Machine,
  command: GuestCommand,
  options: SpawnOptions = {},
): GuestProcess {
  let held = false;
  const regulate = (): void => {
    const full = pipes.stdout.isFull || pipes.stderr.isFull;
    if (full !== held) job.hold(held = full);
  };
  const pipes = { stdout: new Pipe(regulate), stderr: new Pipe(regulate) };
  const job = new Job(vm, command, options, (stream, bytes) => {
    pipes[stream].write(bytes);
    regulate();
  });
  // This also keeps a status that nobody asks for from being an unhandled rejection.
  job.status.then(
    () => Object.values(pipes).forEach((pipe) => pipe.end()),
    (error) => Object.values(pipes).forEach((pipe) => pipe.end({ error })),
  );
  return {
    stdout: pipes.stdout.readable,
    stderr: pipes.stderr.readable,
    status: job.status,
    kill: (signal = "SIGTERM") => job.kill(signalNumber(signal)),
  };
}

/** One of a command's outputs. If the command fails, what it wrote is read before the error. */
class Pipe {
  readonly readable: ReadableStream<Uint8Array>;
  readonly #unread = new ByteQueue();
  #ending: { error?: unknown } | undefined;
  #cancelled = false;
  #wake: (() => void) | undefined;

  constructor(onRoom: () => void) {
    this.readable = new ReadableStream({
      pull: async (controller) => {
        while (this.#unread.length === 0 && !this.#ending) {
          await new Promise<void>((resolve) => this.#wake = resolve);
        }
        if (this.#cancelled) return;
        if (this.#unread.length > 0) controller.enqueue(this.#unread.take());
        else if ("error" in this.#ending!) controller.error(this.#ending.error);
        else controller.close();
        onRoom();
      },
      cancel: () => {
        this.#cancelled = true;
        this.#unread.take();
        onRoom();
      },
    }, { highWaterMark: 0 });
  }

  get isFull(): boolean {
    return this.#unread.length >= HIGH_WATER;
  }

  write(bytes: Uint8Array): void {
    if (this.#unread.length > MAX_UNREAD) {
      throw new Error("the guest would not hold its output back");
    }
    if (!this.#cancelled) this.#unread.push(bytes);
    this.#wake?.();
  }

  end(ending: { error?: unknown } = {}): void {
    this.#ending = ending;
    this.#wake?.();
  }
}

function signalNumber(signal: number | string): number {
  const number = typeof signal === "number" ? signal : SIGNALS.indexOf(signal) + 1;
  if (Number.isInteger(number) && number >= 1 && number <= LAST_SIGNAL) return number;
  throw new InputError(`${Deno.inspect(signal)} is no signal; give one such as "SIGINT" or 2`);
}
