/** Where things go in the guest's memory at boot, and the map of it that the guest is given. */

import { concat, words } from "../bytes.ts";
import { InputError } from "../errors.ts";
import { hex } from "../format.ts";
import type { Memory } from "../machine.ts";
import { MAX_MEMORY } from "../options.ts";
import { alignUp, formatSize, KIB, MIB, PAGE_SIZE } from "../size.ts";

/** From here to 1 MiB a PC keeps its firmware, and the board its MP and ACPI tables. */
export const LOW_MEMORY_END = 0x9fc00;
export const HIGH_MEMORY_START = MIB;
/** Where QEMU leaves its own boot information, so guests that boot there keep clear of it. */
const INFO_ADDRESS = 0x9000;
const INFO_ALIGNMENT = 8;

export const E820_RAM = 1;
const E820_RESERVED = 2;

/** A piece of a kernel. What `size` has beyond `bytes` is zeros. */
export interface Segment {
  readonly address: number;
  readonly bytes: Uint8Array;
  readonly size: number;
}

export function isFirmware(address: number, size: number): boolean {
  return address < HIGH_MEMORY_START && address + size > LOW_MEMORY_END;
}

/** Collects what is to be loaded. Nothing is written until all of it is known to fit. */
export class Layout {
  readonly memory: Memory;
  readonly #segments: Segment[] = [];

  constructor(memory: Memory) {
    this.memory = memory;
  }

  /** The first address above everything placed so far, and at least 1 MiB. */
  get end(): number {
    const ends = this.#segments.map(({ address, size }) => address + size);
    return Math.max(HIGH_MEMORY_START, ...ends);
  }

  /** RAM below and above the firmware, in KiB. */
  get kibibytes(): [lower: number, upper: number] {
    return [LOW_MEMORY_END / KIB, (this.memory.size - HIGH_MEMORY_START) / KIB];
  }

  /** The e820 map. An entry is a 64-bit start and length, and a 32-bit type. */
  get memoryMap(): Uint8Array[] {
    return [
      [0, LOW_MEMORY_END, E820_RAM],
      [LOW_MEMORY_END, HIGH_MEMORY_START, E820_RESERVED],
      [HIGH_MEMORY_START, this.memory.size, E820_RAM],
    ].map(([start, end, type]) => words(start, 0, end - start, 0, type));
  }

  place(...segments: readonly Segment[]): void {
    this.#segments.push(...segments);
  }

  /** Places `bytes` in the first gap from `lowest` up, and returns their address. */
  placeFrom(lowest: number, bytes: Uint8Array, alignment = INFO_ALIGNMENT): number {
    const size = bytes.length;
    let address = alignUp(lowest, alignment);
    for (const other of this.#segments.toSorted((a, b) => a.address - b.address)) {
      const end = other.address + other.size;
      if (address < end && address + size > other.address) address = alignUp(end, alignment);
    }
    if (lowest < LOW_MEMORY_END && isFirmware(address, size)) {
      return this.placeFrom(HIGH_MEMORY_START, bytes, alignment);
    }
    this.place({ address, bytes, size });
    return address;
  }

  /** Places a table or string for the kernel to read, in low memory if there is room. */
  placeInfo(...parts: Uint8Array[]): number {
    return this.placeFrom(INFO_ADDRESS, concat(parts));
  }

  /** Places a file on a page boundary above the kernel. */
  placeFile(bytes: Uint8Array): number {
    return this.placeFrom(this.end, bytes, PAGE_SIZE);
  }

  write(): void {
    const { end, memory } = this;
    if (end > MAX_MEMORY) {
      throw new InputError(
        `the kernel and its files reach physical address ${hex(end)}, but RAM ends at ` +
          `${formatSize(MAX_MEMORY)} at most; link the kernel to load lower, such as at 1M`,
      );
    }
    if (end > memory.size) {
      throw new InputError(
        `${formatSize(memory.size)} of memory is too little to load the kernel and its files; ` +
          `give at least ${formatSize(alignUp(end, MIB))}`,
      );
    }
    // RAM starts out as zeros, so a segment's tail needs no clearing.
    for (const { address, bytes } of this.#segments) memory.write(address, bytes);
  }
}
