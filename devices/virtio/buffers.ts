/** A chain's buffers as two runs of bytes: one to read, and one to write. */

import { hex } from "../../runtime/format.ts";
import { zeros } from "../bytes.ts";
import type { Problem, QueueDefinition } from "./definition.ts";
import type { Buffer, DriverMemory } from "./ring.ts";
import { breach } from "./rules.ts";

/** The most pieces that Linux takes in one call. */
const IOV_MAX = 1024;
/** A `struct iovec` is an address and a length. Writing halves saves making a BigInt of each. */
const IOVECS = new BigUint64Array(2 * IOV_MAX);
const IOVEC_HALVES = new Uint32Array(IOVECS.buffer);

/** Buffers that pass can be read and written without a further check. */
export function checkBuffers(
  memory: DriverMemory,
  buffers: readonly Buffer[],
  queue: QueueDefinition,
): Problem | undefined {
  let total = 0;
  for (let index = 0; index < buffers.length; index++) {
    const { address, length, writable } = buffers[index];
    if (length > 0 && !memory.contains(address, length)) {
      return breach("buffer-outside-memory", `${length} bytes at ${hex(address)} are not in RAM`);
    }
    if (!writable && index > 0 && buffers[index - 1].writable) {
      const what = `the readable buffer at ${hex(address)} follows a writable one`;
      return breach("descriptor-order", what);
    }
    const kind = writable ? "writable" : "readable";
    if (queue.buffers && queue.buffers !== kind) {
      const what = `the buffer at ${hex(address)} is ${kind}`;
      return breach("buffer-direction", `${what}; "${queue.name}" takes ${queue.buffers} ones`);
    }
    total += length;
  }
  if (total <= memory.size) return undefined;
  return breach("chain-too-long", `the buffers add up to ${total} bytes, more than all of RAM`);
}

/** The buffers of one direction, end to end. */
export class Run {
  readonly length: number;

  constructor(
    private readonly memory: DriverMemory,
    private readonly all: readonly Buffer[],
    private readonly writable: boolean,
  ) {
    let length = 0;
    for (const buffer of all) if (buffer.writable === writable) length += buffer.length;
    this.length = length;
  }

  /** A copy of `length` bytes from `offset`, or of as many as there are. */
  read(
    offset: number,
    length: number,
    allocate: (length: number) => Uint8Array = zeros,
  ): Uint8Array {
    const bytes = allocate(Math.max(Math.min(length, this.length - offset), 0));
    this.#eachPiece(offset, bytes.length, (address, start, count) => {
      bytes.set(this.memory.view(address, count), start);
    });
    return bytes;
  }

  write(offset: number, bytes: Uint8Array): void {
    this.#eachPiece(offset, bytes.length, (address, start, count) => {
      const piece = count === bytes.length ? bytes : bytes.subarray(start, start + count);
      this.memory.write(address, piece);
    });
  }

  /** A range as an array of `struct iovec`, if the memory allows that. The next call reuses it. */
  iovecs(offset: number, length: number): BigUint64Array<ArrayBuffer> | undefined {
    let pieces = 0;
    this.#eachPiece(offset, length, (address, _, count) => {
      const place = pieces < IOV_MAX ? this.memory.hostAddress(address, count) : undefined;
      if (place === undefined) return void (pieces = Infinity);
      IOVEC_HALVES[4 * pieces] = place;
      IOVEC_HALVES[4 * pieces + 1] = place / 2 ** 32;
      IOVEC_HALVES[4 * pieces + 2] = count;
      pieces++;
    });
    return pieces > IOV_MAX ? undefined : IOVECS.subarray(0, 2 * pieces);
  }

  /** A range has been written through its `iovecs`. */
  noteWrite(offset: number, length: number): void {
    this.#eachPiece(offset, length, (address, _, count) => this.memory.noteWrite?.(address, count));
  }

  /** Cuts a range into pieces that lie together in memory. `start` counts from `offset`. */
  #eachPiece(
    offset: number,
    length: number,
    visit: (address: number, start: number, count: number) => void,
  ): void {
    const { all, writable } = this;
    let skip = offset;
    for (let index = 0, done = 0; done < length && index < all.length; index++) {
      const buffer = all[index];
      if (buffer.writable !== writable) continue;
      if (skip >= buffer.length) {
        skip -= buffer.length;
        continue;
      }
      const count = Math.min(buffer.length - skip, length - done);
      visit(buffer.address + skip, done, count);
      done += count;
      skip = 0;
    }
  }
}
