/** Hands out guest RAM for a script's rings and buffers, from the top down. */

import type { Memory } from "../../../runtime/machine.ts";
import { MIB } from "../../../runtime/size.ts";

/** The firmware's tables lie below this. */
const FLOOR = MIB;

const heaps = new WeakMap<Memory, Heap>();

export class Heap {
  /** The blocks in use, highest first. */
  readonly #blocks: { start: number; end: number }[] = [];

  private constructor(readonly memory: Memory) {}

  /** All the drivers of one machine share one. */
  static of(memory: Memory): Heap {
    if (!heaps.has(memory)) heaps.set(memory, new Heap(memory));
    return heaps.get(memory)!;
  }

  /** Returns the address of a copy of `content`, or of that many zeros. */
  allocate(content: Uint8Array | number, alignment = 16): number {
    const length = Math.max(typeof content === "number" ? content : content.length, 1);
    let ceiling = this.memory.size;
    for (let index = 0; index <= this.#blocks.length; index++) {
      const below = this.#blocks.at(index);
      const start = Math.floor((ceiling - length) / alignment) * alignment;
      if (start >= (below?.end ?? FLOOR)) {
        this.#blocks.splice(index, 0, { start, end: start + length });
        this.memory.write(start, typeof content === "number" ? new Uint8Array(content) : content);
        return start;
      }
      ceiling = below?.start ?? FLOOR;
    }
    throw new RangeError(`RAM has no room for ${length} more bytes; give the machine more memory`);
  }

  free(address: number): void {
    this.#blocks.splice(this.#blocks.findIndex(({ start }) => start === address), 1);
  }
}
