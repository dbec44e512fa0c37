/** A descriptor chain as a device's code sees it: bytes to read, then room to write. */

import type { Run } from "./buffers.ts";
import type { Chain } from "./definition.ts";
import type { Effect } from "./effects.ts";
import type { Request } from "./virtqueue.ts";

/** A chain that is only being looked at. Nothing that is done to it reaches the guest. */
export class IdleChain implements Chain {
  readonly readableLength: number;
  readonly #readable: Pick<Run, "read">;
  #position = 0;

  constructor(
    readonly queue: number,
    readable: Pick<Run, "length" | "read">,
    readonly writableLength: number,
  ) {
    this.#readable = readable;
    this.readableLength = readable.length;
  }

  get cancelled(): boolean {
    return false;
  }

  read(length = Infinity, spare?: Uint8Array): Uint8Array {
    if (this.cancelled) throw new DOMException("the request is over", "AbortError");
    if (!(length >= 0)) throw new RangeError(`${length} is not a length`);
    const allocate = (size: number): Uint8Array =>
      spare && spare.length >= size ? spare.subarray(0, size) : new Uint8Array(size);
    const bytes = this.#readable.read(this.#position, Math.floor(length), allocate);
    this.#position += bytes.length;
    return bytes;
  }

  write(_bytes: Uint8Array, _offset?: number): number {
    return 0;
  }

  handOver(_bytes: Uint8Array, _offset?: number): number {
    return 0;
  }

  drained(): Promise<void> {
    return Promise.resolve();
  }

  use(): void {}

  refuse(_rule: string, _what: string): void {}
}

/** Where a chain's deeds go. */
export interface ChainOutlet {
  send(effect: Effect): void;
  /** Whether the device's code may go to the driver's buffers itself, right now. */
  mayReachMemory(): boolean;
  /** Resolves once all that was sent has been applied. */
  drained(): Promise<void>;
  /** The device is done with the chain, and its writes reached this far. */
  finish(length: number): void;
}

/** A chain that a device has taken. */
export class ActiveChain extends IdleChain {
  readonly buffers: Chain["buffers"];
  readonly #ticket: number;
  readonly #request: Request;
  readonly #outlet: ChainOutlet;
  #position = 0;
  #reach = 0;
  #isDone = false;

  constructor(queue: number, request: Request, outlet: ChainOutlet) {
    super(queue, request.readable, request.writable.length);
    this.buffers = request.offer.buffers;
    this.#ticket = request.ticket;
    this.#request = request;
    this.#outlet = outlet;
  }

  override get cancelled(): boolean {
    return this.#isDone;
  }

  cancel(): void {
    this.#isDone = true;
  }

  override write(bytes: Uint8Array, offset: number = this.#position): number {
    return this.handOver(new Uint8Array(this.#fitting(bytes, offset)), offset);
  }

  override handOver(whole: Uint8Array, offset: number = this.#position): number {
    const bytes = this.#fitting(whole, offset);
    if (bytes.length === 0) return 0;
    this.#position = offset + bytes.length;
    this.#reach = Math.max(this.#reach, this.#position);
    this.#send({ kind: "write", queue: this.queue, ticket: this.#ticket, offset, bytes });
    return bytes.length;
  }

  iovecs(
    run: "readable" | "writable",
    offset: number,
    length: number,
  ): BigUint64Array<ArrayBuffer> | undefined {
    if (this.cancelled || !this.#outlet.mayReachMemory()) return undefined;
    const iovecs = this.#request[run].iovecs(offset, length);
    if (iovecs && run === "writable") {
      this.#send({ kind: "wrote", queue: this.queue, ticket: this.#ticket, offset, length });
    }
    return iovecs;
  }

  override drained(): Promise<void> {
    return this.cancelled ? Promise.resolve() : this.#outlet.drained();
  }

  override use(length: number = this.#reach): void {
    if (this.cancelled) return;
    if (length >>> 0 !== length) throw new RangeError(`${length} is not a length`);
    this.#isDone = true;
    this.#outlet.finish(length);
  }

  override refuse(rule: string, what: string): void {
    const { queue } = this;
    const problem = { rule: String(rule), message: String(what), queue };
    this.#send({ kind: "refuse", queue, ticket: this.#ticket, problem });
    this.#isDone = true;
  }

  #fitting(bytes: Uint8Array, offset: number): Uint8Array {
    if (!(bytes instanceof Uint8Array)) throw new TypeError("chain.write takes a Uint8Array");
    if (!Number.isInteger(offset) || offset < 0) throw new RangeError(`${offset} is not an offset`);
    const room = Math.max(this.writableLength - offset, 0);
    return bytes.length <= room ? bytes : bytes.subarray(0, room);
  }

  #send(effect: Effect): void {
    if (!this.cancelled) this.#outlet.send(effect);
  }
}
