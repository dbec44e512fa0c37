/** A chain's buffers as two runs of bytes: one to read, and one to write. */

import { hex } from "../../runtime/format.ts";
import { zeros } from "../bytes.ts";
import type { Problem, QueueDefinition } from "./definition.ts";
import type { Buffer, DriverMemory } from "./ring.ts";
import { breach } from "./rules.ts";

/** Buffers that pass can be read and written without a further check. */
export function checkBuffers(
  memory: DriverMemory,
  buffers: readonly Buffer[],
  queue: QueueDefinition,
): Problem | undefined {
  let total = 0;
  for (const [index, { address, length, writable }] of buffers.entries()) {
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
  readonly length: number = 0;
  readonly #buffers: Buffer[] = [];

  constructor(private readonly memory: DriverMemory, all: readonly Buffer[], writable: boolean) {
    for (const buffer of all) {
      if (buffer.writable !== writable || buffer.length === 0) continue;
      this.#buffers.push(buffer);
      this.length += buffer.length;
    }
  }

  /** A copy of `length` bytes from `offset`, or of as many as there are. */
  read(
    offset: number,
    length: number,
    allocate: (length: number) => Uint8Array = zeros,
  ): Uint8Array {
    const { memory } = this;
    const bytes = allocate(Math.max(Math.min(length, this.length - offset), 0));
    this.#eachPiece(offset, bytes.length, (address, start, count) => {
      bytes.set(memory.view?.(address, count) ?? memory.read(address, count), start);
    });
    return bytes;
  }

  write(offset: number, bytes: Uint8Array): void {
    this.#eachPiece(offset, bytes.length, (address, start, count) => {
      this.memory.write(address, bytes.subarray(start, start + count));
    });
  }

  /** A range as an array of `struct iovec`, if the memory allows that. */
  iovecs(offset: number, length: number): BigUint64Array<ArrayBuffer> | undefined {
    if (!this.memory.hostAddress) return undefined;
    const fields: (number | undefined)[] = [];
    this.#eachPiece(offset, length, (address, _, count) => {
      fields.push(this.memory.hostAddress!(address, count), count);
    });
    if (fields.includes(undefined)) return undefined;
    const iovecs = new BigUint64Array(fields.length);
    for (let index = 0; index < fields.length; index++) iovecs[index] = BigInt(fields[index]!);
    return iovecs;
  }

  /** Cuts a range into pieces that lie together in memory. `start` counts from `offset`. */
  #eachPiece(
    offset: number,
    length: number,
    visit: (address: number, start: number, count: number) => void,
  ): void {
    let skip = offset;
    let done = 0;
    for (const buffer of this.#buffers) {
      if (done === length) return;
      const count = Math.min(buffer.length - skip, length - done);
      if (count > 0) {
        visit(buffer.address + skip, done, count);
        done += count;
      }
      skip = Math.max(skip - buffer.length, 0);
    }
  }
}
