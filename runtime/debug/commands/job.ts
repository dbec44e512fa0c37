/** One command, from its start in the guest to its exit status. */

import { viewOf, words } from "../../bytes.ts";
import { InputError } from "../../errors.ts";
import type { Machine } from "../../machine.ts";
import { optionalService } from "../service.ts";
import type { Channel, Conversation } from "./channel.ts";
import { type Frame, LONGEST_DATA, Type } from "./frames.ts";
import { brief, encodeRequest } from "./request.ts";
import type { ExitStatus, GuestCommand, SpawnOptions } from "./types.ts";

const SIGKILL = 9;
/** A status from waitpid has the signal in its low bits, and above them the exit code. */
const SIGNAL_MASK = 0x7f;
const SIGNALLED = 128;
const NOTHING = new Uint8Array();

/** Takes a job's output as it comes. If it throws, the job fails. */
export type OutputSink = (stream: "stdout" | "stderr", bytes: Uint8Array) => void;

export class Job implements Conversation {
  readonly status: Promise<ExitStatus>;
  readonly #request: Uint8Array;
  readonly #sink: OutputSink;
  readonly #outcome = Promise.withResolvers<ExitStatus>();
  readonly #link: Disposable;
  readonly #source: ReadableStreamDefaultReader<Uint8Array> | undefined;
  /** Input that has yet to be sent. */
  #input: Uint8Array = NOTHING;
  #send: ((type: number, payload: Uint8Array) => void) | undefined;
  #awaitsTaken = false;
  #over = false;

  /** Resumes the machine, whose boot the command may have to wait for. */
  constructor(vm: Machine, command: GuestCommand, options: SpawnOptions, sink: OutputSink) {
    const { stdin = "", timeout, signal } = options;
    this.#request = encodeRequest(command, options);
    this.#sink = sink;
    const channel = optionalService<Channel>(vm, "commands");
    if (!channel) {
      throw new InputError(
        "this guest takes no commands; make it from linuxGuest() or --linux, " +
          "or give your own Linux agent: true or --agent",
      );
    }
    signal?.throwIfAborted();
    vm.resume();
    if (stdin instanceof ReadableStream) this.#source = stdin.getReader();
    else this.#input = typeof stdin === "string" ? new TextEncoder().encode(stdin) : stdin;
    this.status = vm.until(this.#outcome.promise, `the command ${brief(command)}`, {
      timeout,
      signal,
    })
      .finally(() => this.#end());
    this.#link = channel.add(this);
  }

  begin(send: (type: number, payload: Uint8Array) => void): void {
    this.#send = send;
    send(Type.START, this.#request);
    this.#feed();
  }

  hear({ type, payload }: Frame): void {
    if (this.#over) return;
    try {
      if (type === Type.TAKEN) this.#taken();
      else if (type === Type.EXIT) this.#exit(viewOf(payload).getUint32(0, true));
      else this.#sink(type === Type.OUTPUT ? "stdout" : "stderr", payload);
    } catch (error) {
      this.fail(error);
    }
  }

  fail(error: unknown): void {
    this.#send?.(Type.SIGNAL, words(SIGKILL));
    this.#close();
    this.#outcome.reject(error);
  }

  /** A command that has not begun ends as if the signal had ended it. */
  kill(signal: number): void {
    if (this.#send) this.#send(Type.SIGNAL, words(signal));
    else this.#exit(signal);
  }

  hold(held: boolean): void {
    this.#send?.(Type.HOLD, words(Number(held)));
  }

  #exit(status: number): void {
    const signal = status & SIGNAL_MASK;
    this.#close();
    this.#outcome.resolve(
      signal ? { code: SIGNALLED + signal, signal } : { code: status >> 8 & 0xff },
    );
  }

  #close(): void {
    this.#over = true;
    this.#send = undefined;
    // The channel may refuse a command before it has handed over its link.
    this.#link?.[Symbol.dispose]();
  }

  /** Nobody waits any more, for whatever reason. */
  #end(): void {
    this.#send?.(Type.SIGNAL, words(SIGKILL));
    this.#close();
    this.#source?.cancel().catch(() => {});
  }

  /** A guest that says so out of turn must not make frames pile up. */
  #taken(): void {
    if (!this.#awaitsTaken) return;
    this.#awaitsTaken = false;
    this.#feed();
  }

  /** Input that is at hand goes at once, so that a run on the virtual clock repeats. */
  #feed(): void {
    if (this.#input.length === 0 && this.#source) {
      return void this.#readSource(this.#source).catch((error) => this.fail(error));
    }
    const chunk = this.#input.subarray(0, LONGEST_DATA);
    this.#input = this.#input.subarray(chunk.length);
    this.#awaitsTaken = chunk.length > 0;
    this.#send?.(Type.INPUT, chunk);
  }

  async #readSource(source: ReadableStreamDefaultReader<Uint8Array>): Promise<void> {
    const { done, value } = await source.read();
    if (done) return this.#send?.(Type.INPUT, NOTHING);
    if (!(value instanceof Uint8Array)) {
      throw new InputError("a stdin stream must give Uint8Arrays");
    }
    this.#input = value;
    this.#feed();
  }
}
