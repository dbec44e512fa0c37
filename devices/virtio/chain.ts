/** A descriptor chain as a device sees it: bytes to read, then room to write. */

import { hex } from "../../runtime/format.ts";
import type { Machine, Memory } from "../../runtime/machine.ts";
import type { Chain, ChainReader } from "./definition.ts";
import type { Buffer } from "./ring.ts";
import { breach, type Problem } from "./rules.ts";

function totalLength(buffers: readonly Buffer[]): number {
  return buffers.reduce((total, { length }) => total + length, 0);
}

/** Buffers that pass can be read and written without a further check. */
export function checkBuffers(memory: Memory, buffers: readonly Buffer[]): Problem | undefined {
  for (const [index, { address, length, writable }] of buffers.entries()) {
    if (length > 0 && !memory.contains(address, length)) {
      return breach("buffer-outside-memory", `${length} bytes at ${hex(address)} are not in RAM`);
    }
    if (!writable && buffers[index - 1]?.writable) {
      return breach(
        "descriptor-order",
        `the readable buffer at ${hex(address)} follows a writable`,
      );
    }
  }
  const total = totalLength(buffers);
  if (total <= memory.size) return undefined;
  return breach("chain-too-long", `the buffers add up to ${total} bytes, more than all of RAM`);
}

/** Cuts `bytes`, which lie at `offset` in a run of buffers, into a piece for each buffer. */
function* pieces(
  buffers: readonly Buffer[],
  offset: number,
  bytes: Uint8Array,
): Generator<[address: number, piece: Uint8Array]> {
  let start = -offset;
  for (const { address, length } of buffers) {
    const piece = bytes.subarray(Math.max(start, 0), Math.max(start + length, 0));
    if (piece.length > 0) yield [address + Math.max(-start, 0), piece];
    start += length;
  }
}

export class BufferReader implements ChainReader {
  readonly readableLength: number;
  readonly writableLength: number;
  readonly #memory: Memory;
  readonly #readable: readonly Buffer[];
  #position = 0;

  constructor(memory: Memory, readonly queue: number, buffers: readonly Buffer[]) {
    this.#memory = memory;
    this.#readable = buffers.filter(({ writable }) => !writable);
    this.readableLength = totalLength(this.#readable);
    this.writableLength = totalLength(buffers) - this.readableLength;
  }

  read(length = Infinity): Uint8Array {
    const bytes = new Uint8Array(Math.min(length, this.readableLength - this.#position));
    for (const [address, piece] of pieces(this.#readable, this.#position, bytes)) {
      piece.set(this.#memory.read(address, piece.length));
    }
    this.#position += bytes.length;
    return bytes;
  }
}

export class ActiveChain extends BufferReader implements Chain {
  /** The handler has returned a promise, so what it does now comes from outside the machine. */
  deferred = false;
  refused = false;
  /** How far the writes have reached. */
  written = 0;
  readonly #vm: Machine;
  readonly #writable: readonly Buffer[];
  readonly #onRefusal: (problem: Problem) => void;
  #position = 0;
  #cancelled = false;
  readonly #drainWaiters: (() => void)[] = [];

  constructor(
    vm: Machine,
    queue: number,
    buffers: readonly Buffer[],
    onRefusal: (problem: Problem) => void,
  ) {
    super(vm.memory, queue, buffers);
    this.#vm = vm;
    this.#writable = buffers.filter(({ writable }) => writable);
    this.#onRefusal = onRefusal;
  }

  get cancelled(): boolean {
    return this.#cancelled;
  }

  /** A stopped machine runs nothing that was posted, so whoever waits for that is let go here. */
  cancel(): void {
    this.#cancelled = true;
    for (const resolve of this.#drainWaiters.splice(0)) resolve();
  }

  override read(length?: number): Uint8Array {
    if (this.cancelled) throw new DOMException("the request is over", "AbortError");
    return super.read(length);
  }

  write(bytes: Uint8Array, offset: number = this.#position): number {
    if (!(bytes instanceof Uint8Array)) throw new TypeError("chain.write takes a Uint8Array");
    if (!Number.isInteger(offset) || offset < 0) throw new RangeError(`${offset} is not an offset`);
    const fitting = bytes.subarray(0, Math.max(this.writableLength - offset, 0));
    if (fitting.length === 0) return 0;
    const kept = this.deferred ? new Uint8Array(fitting) : fitting;
    this.#position = offset + kept.length;
    this.written = Math.max(this.written, this.#position);
    this.act(() => {
      for (const [address, piece] of pieces(this.#writable, offset, kept)) {
        this.#vm.memory.write(address, piece);
      }
    });
    return kept.length;
  }

  drained(): Promise<void> {
    if (this.#cancelled) return Promise.resolve();
    this.#vm.post(() => this.#drainWaiters.shift()?.());
    return new Promise((resolve) => this.#drainWaiters.push(resolve));
  }

  refuse(rule: string, message: string): void {
    this.refused = true;
    this.act(() => this.#onRefusal({ rule, message }));
  }

  /** Changes the machine, between two instructions, unless a reset comes first. */
  act(change: () => void): void {
    const unlessCancelled = (): void => this.cancelled ? undefined : change();
    if (this.deferred) this.#vm.post(unlessCancelled);
    else unlessCancelled();
  }
}
