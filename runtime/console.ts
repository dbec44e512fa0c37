/** The guest's console: devices on one side, scripts and terminals on the other. */

import { ByteQueue } from "./byte-queue.ts";
import { concat } from "./bytes.ts";
import type { Doors } from "./doors.ts";
import type { EventHub } from "./events.ts";
import type { ConsolePort, GuestConsole, SavePurpose, WaitOptions } from "./machine.ts";
import { saved } from "./saved.ts";
import { KIB, MIB } from "./size.ts";
import type { Waits } from "./waits.ts";

/** At least this many characters of output are kept, and at most twice as many. */
const HISTORY = MIB;
/** How far a reader of `readable` may fall behind before it misses output. */
const BACKLOG = 4 * MIB;
/** A writer of `writable` waits while more input than this is queued. */
const INPUT_HIGH_WATER = 64 * KIB;
const LONGEST_TAIL = 16 * KIB;

/** In bytes of UTF-8. */
const LONGEST_PARTIAL_CHARACTER = 3;

const STATE = saved.object({
  input: saved.bytes(),
  /** The last of the output. In the machine's own history it is left out, being at hand. */
  text: saved.text,
  length: saved.count,
  consumed: saved.count,
  /** The last bytes of the output, which may begin a character. */
  tail: saved.optional(saved.bytes()),
});

export class MachineConsole implements GuestConsole {
  readonly #events: EventHub;
  readonly #waits: Waits;
  readonly #sendInput: (bytes: Uint8Array) => void;
  readonly #onOutput: () => void;
  readonly #decoder = new TextDecoder("utf-8", { ignoreBOM: true });
  readonly #inputListeners: (() => void)[] = [];
  readonly #input = new ByteQueue();
  /** A UART prints byte by byte, so output gathers here until the guest's slice ends. */
  readonly #fresh = new ByteQueue(BACKLOG);
  readonly #unread = new ByteQueue(BACKLOG);
  #history = "";
  #tail: Uint8Array = new Uint8Array();
  /** How much has been dropped from the front of the history, and how much `expect` has used. */
  #dropped = 0;
  #consumed = 0;
  #closed = false;
  #muted = false;
  /** Input that is still on its way through the door. */
  #inTransit = 0;
  #onlyReader: ConsolePort | undefined;
  #readable: ReadableStream<Uint8Array> | undefined;
  #writable: WritableStream<Uint8Array> | undefined;
  #wakeReader: (() => void) | undefined;
  #wakeWriter: (() => void) | undefined;

  constructor(events: EventHub, waits: Waits, doors: Doors, onOutput: () => void) {
    this.#events = events;
    this.#waits = waits;
    this.#onOutput = onOutput;
    this.#sendInput = doors.open("vm.console", (bytes) => this.#receive(bytes), true);
  }

  get text(): string {
    this.#absorb();
    return this.#history;
  }

  get readable(): ReadableStream<Uint8Array> {
    return this.#readable ??= this.#openReadable();
  }

  get writable(): WritableStream<Uint8Array> {
    const release = (): void => this.#writable = undefined;
    return this.#writable ??= new WritableStream({
      write: async (bytes) => {
        this.write(bytes);
        while (this.#input.length + this.#inTransit > INPUT_HIGH_WATER && !this.#closed) {
          await new Promise<void>((resolve) => this.#wakeWriter = resolve);
        }
      },
      close: release,
      abort: release,
    });
  }

  write(input: string | Uint8Array): void {
    const bytes = typeof input === "string" ? new TextEncoder().encode(input) : input;
    if (!(bytes instanceof Uint8Array)) throw new TypeError("console input is a string or bytes");
    if (this.#closed) return;
    this.#inTransit += bytes.length;
    this.#sendInput(new Uint8Array(bytes));
  }

  expect(pattern: string | RegExp, options?: WaitOptions): Promise<string> {
    if (typeof pattern !== "string" && !(pattern instanceof RegExp)) {
      return Promise.reject(new TypeError("expect takes a string or a RegExp"));
    }
    const findEnd = typeof pattern === "string" ? textFinder(pattern) : patternFinder(pattern);
    return this.#waits.for({
      owner: this,
      description: typeof pattern === "string" ? JSON.stringify(pattern) : String(pattern),
      check: () => {
        this.#absorb();
        const start = Math.max(this.#consumed, this.#dropped);
        const unconsumed = this.#history.slice(start - this.#dropped);
        const end = findEnd(unconsumed, start);
        if (end === undefined) return undefined;
        this.#consumed = start + end;
        return { result: unconsumed.slice(0, end) };
      },
    }, options);
  }

  cancel(reason: unknown): void {
    this.#waits.rejectAll(reason, this);
  }

  connect(onInput?: () => void, { exclusive = false } = {}): ConsolePort {
    if (onInput) this.#inputListeners.push(onInput);
    const port: ConsolePort = {
      output: (bytes, options) => this.#output(bytes, options?.polled ?? false),
      takeInput: (limit) => {
        const bytes = this.#input.take((this.#onlyReader ?? port) === port ? limit : 0);
        if (this.#input.length <= INPUT_HIGH_WATER) this.#wakeWriter?.();
        return bytes;
      },
    };
    if (exclusive) this.#onlyReader = port;
    return port;
  }

  /** The machine has stopped: the output ends, and input is dropped. */
  close(): void {
    this.#absorb();
    this.#history += this.#decoder.decode();
    this.#closed = true;
    this.#wakeReader?.();
    this.#wakeWriter?.();
  }

  /** For a trip back: until the result is disposed of, output does not reach `readable`. */
  mute(): Disposable {
    const set = (muted: boolean): void => {
      this.#absorb();
      this.#muted = muted;
      // What `expect` has used stays used, as far as it lies before the trip's end.
      this.#consumed = Math.min(this.#consumed, this.#dropped + this.#history.length);
    };
    set(true);
    return { [Symbol.dispose]: () => set(false) };
  }

  save(purpose: SavePurpose): unknown {
    const { text } = this;
    return {
      input: this.#input.peek(),
      text: purpose === "history" ? "" : text,
      length: this.#dropped + text.length,
      consumed: this.#consumed,
      tail: this.#tail,
    };
  }

  restore(untrusted: unknown, purpose: SavePurpose): void {
    const { input, text, length, consumed, tail = new Uint8Array() } = STATE(
      untrusted,
      "the console",
    );
    this.#absorb();
    this.#decoder.decode();
    this.#decoder.decode(this.#tail = tail, { stream: true });
    const isRewound = purpose === "history";
    this.#history = isRewound ? this.#history.slice(0, Math.max(0, length - this.#dropped)) : text;
    this.#dropped = length - this.#history.length;
    if (!isRewound) this.#consumed = Math.min(length, consumed);
    this.#input.take();
    this.#input.push(input);
    if (this.#closed) this.#readable = undefined;
    this.#closed = false;
  }

  toJSON(): { text: string } {
    return { text: this.text };
  }

  [Symbol.for("Deno.customInspect")](): string {
    return `Console { last line: ${JSON.stringify(lastLines(this.text, 1))} }`;
  }

  #receive(bytes: Uint8Array): void {
    this.#inTransit = Math.max(0, this.#inTransit - bytes.length);
    this.#input.push(bytes);
    for (const listener of this.#inputListeners) listener();
  }

  #output(bytes: Uint8Array, polled: boolean): void {
    if (this.#fresh.length === 0) {
      queueMicrotask(() => {
        this.#absorb();
        this.#waits.review();
      });
    }
    this.#fresh.push(bytes);
    this.#onOutput();
    if (this.#events.has("output")) this.#events.emit("output", { bytes: bytes.slice(), polled });
  }

  #absorb(): void {
    if (this.#fresh.length === 0) return;
    const bytes = this.#fresh.take();
    if (!this.#muted) this.#unread.push(bytes);
    this.#wakeReader?.();
    const excess = this.#history.length - HISTORY;
    if (excess > HISTORY) {
      this.#history = this.#history.slice(excess);
      this.#dropped += excess;
    }
    this.#history += this.#decoder.decode(bytes, { stream: true });
    const last = -LONGEST_PARTIAL_CHARACTER;
    this.#tail = concat([this.#tail, bytes.subarray(last)]).subarray(last);
  }

  #openReadable(): ReadableStream<Uint8Array> {
    let cancelled = false;
    return new ReadableStream({
      pull: async (controller) => {
        while (this.#unread.length === 0 && !this.#closed && !cancelled) {
          await new Promise<void>((resolve) => this.#wakeReader = resolve);
        }
        if (cancelled) return;
        if (this.#unread.length > 0) controller.enqueue(this.#unread.take());
        else controller.close();
      },
      cancel: () => {
        cancelled = true;
        this.#readable = undefined;
      },
    }, { highWaterMark: 0 });
  }
}

/** The last `count` lines of some output, with plain line ends. */
export function lastLines(text: string, count: number): string {
  return text.slice(-LONGEST_TAIL).trimEnd().split(/\r*\n/).slice(-count).join("\n");
}

/** Finds where a match ends in `text`, which lies at `position` in all of the output. */
type Finder = (text: string, position: number) => number | undefined;

function textFinder(wanted: string): Finder {
  let searchedTo = 0;
  return (text, position) => {
    const index = text.indexOf(wanted, searchedTo - position - wanted.length);
    searchedTo = position + text.length;
    return index < 0 ? undefined : index + wanted.length;
  };
}

function patternFinder(wanted: RegExp): Finder {
  const stateless = new RegExp(wanted.source, wanted.flags.replace(/[gy]/g, ""));
  return (text) => {
    const match = stateless.exec(text);
    return match ? match.index + match[0].length : undefined;
  };
}
