/** The host's end of a port as a pair of Web Streams, with back-pressure both ways. */

import { KIB } from "../../runtime/size.ts";
import type { PortEnd, PortLink } from "./types.ts";

/** Each direction queues about this much before its writer has to wait. */
const HIGH_WATER = 256 * KIB;
/** What a queued chunk costs besides its bytes, so that tiny ones are bounded too. */
const CHUNK_COST = 64;

export class StreamEnd implements PortEnd {
  /** Whether the host's end opens again after an end of file, once the guest has closed its own. */
  reopens = true;
  #readable: ReadableStream<Uint8Array>;
  #output!: ReadableStreamDefaultController<Uint8Array>;
  #writable: WritableStream<Uint8Array> | undefined;
  #atEndOfFile = false;
  #disposed = false;
  #change = Promise.withResolvers<void>();

  constructor(private readonly link: PortLink, private readonly isConsole: boolean) {
    this.#readable = this.#openReadable();
  }

  get readable(): ReadableStream<Uint8Array> {
    return this.#readable;
  }

  get writable(): WritableStream<Uint8Array> {
    const finish = (): void => {
      this.#writable = undefined;
      if (this.isConsole) return;
      this.#atEndOfFile = true;
      this.link.setOpen(false);
    };
    return this.#writable ??= new WritableStream({
      write: (bytes) => this.write(bytes),
      close: finish,
      abort: finish,
    });
  }

  async write(bytes: Uint8Array): Promise<void> {
    if (!(bytes instanceof Uint8Array)) throw new TypeError("a port takes Uint8Arrays");
    while (this.#atEndOfFile || this.#disposed) await this.#nextChange();
    this.link.send(bytes);
    if (this.link.pending > HIGH_WATER) await this.sent();
  }

  /** Resolves once the guest has all that was written. */
  async sent(): Promise<void> {
    while (this.link.pending > 0) await this.#nextChange();
  }

  receive(bytes: Uint8Array): void {
    if (this.#disposed) return;
    const isFull = (): boolean => this.#output.desiredSize! <= 0;
    // A terminal never waits for a reader that is not there. Its output is logged in any case.
    const waits = !this.isConsole || this.#readable.locked;
    if (!waits && isFull()) return;
    this.#output.enqueue(bytes);
    if (waits && isFull()) this.link.setPaused(true);
  }

  opened(open: boolean): void {
    if (open || !this.#atEndOfFile || this.link.pending > 0 || !this.reopens) return;
    this.#atEndOfFile = false;
    this.link.setOpen(true);
    this.#changed();
  }

  drained(): void {
    this.#changed();
  }

  dispose(): void {
    if (this.#disposed) return;
    this.#disposed = true;
    this.#output.close();
    this.#changed();
  }

  #openReadable(): ReadableStream<Uint8Array> {
    return new ReadableStream<Uint8Array>({
      start: (controller) => void (this.#output = controller),
      pull: () => this.link.setPaused(false),
      cancel: () => {
        if (!this.#disposed) this.#readable = this.#openReadable();
      },
    }, { highWaterMark: HIGH_WATER, size: (bytes) => bytes.length + CHUNK_COST });
  }

  #nextChange(): Promise<void> {
    if (this.#disposed) {
      throw new Deno.errors.BrokenPipe("the port is unplugged, or the guest has stopped");
    }
    return this.#change.promise;
  }

  #changed(): void {
    this.#change.resolve();
    this.#change = Promise.withResolvers();
  }
}
