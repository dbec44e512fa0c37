/** One shadow directory: the storage, and nothing of the policy. */

import { viewOf } from "../../bytes.ts";
import { PAGE_SHIFT } from "../../cpu/x86.ts";
import { saved } from "../../saved.ts";

/** A table covers 2 MiB, the least that a Guest drops at a time: one directory entry under PAE. */
const TABLE_SHIFT = 21;
export const TABLE_SPAN = 1 << TABLE_SHIFT;
const TABLE_ENTRIES = TABLE_SPAN >> PAGE_SHIFT;

/** Saved, it is pairs of words: an address and its entry. */
const PAIR_SIZE = 8;
export const SAVED_DIRECTORY = saved.bytes(0, PAIR_SIZE << (32 - PAGE_SHIFT));

/** An entry is a word in the form of the x86's own, and 0 where nothing is shadowed. */
export class Directory {
  readonly #tables = new Map<number, Uint32Array>();

  static from(pairs: Uint8Array): Directory {
    const directory = new Directory();
    const view = viewOf(pairs);
    for (let at = 0; at + PAIR_SIZE <= pairs.length; at += PAIR_SIZE) {
      directory.set(view.getUint32(at, true), view.getUint32(at + 4, true));
    }
    return directory;
  }

  /** Whether anything near `address` has been shadowed. */
  hasTable(address: number): boolean {
    return this.#tables.has(address >>> TABLE_SHIFT);
  }

  get(address: number): number {
    return this.#tables.get(address >>> TABLE_SHIFT)?.[slotOf(address)] ?? 0;
  }

  set(address: number, entry: number): void {
    const index = address >>> TABLE_SHIFT;
    const table = this.#tables.get(index) ?? new Uint32Array(TABLE_ENTRIES);
    this.#tables.set(index, table);
    table[slotOf(address)] = entry;
  }

  /** Drops the tables of a range, by default all. Returns whether there were any. */
  drop(start = 0, length = 2 ** 32): boolean {
    const before = this.#tables.size;
    for (const index of this.#tables.keys()) {
      const address = index * TABLE_SPAN;
      if (address >= start && address < start + length) this.#tables.delete(index);
    }
    return this.#tables.size < before;
  }

  /** Sets `bits` in every entry that is in use. */
  mark(bits: number): void {
    for (const table of this.#tables.values()) {
      for (let slot = 0; slot < TABLE_ENTRIES; slot++) if (table[slot]) table[slot] |= bits;
    }
  }

  /** In the order of their addresses. */
  *entries(): Generator<[address: number, entry: number]> {
    for (const [index, table] of [...this.#tables].sort(([a], [b]) => a - b)) {
      for (let slot = 0; slot < TABLE_ENTRIES; slot++) {
        if (table[slot]) yield [index * TABLE_SPAN + (slot << PAGE_SHIFT), table[slot]];
      }
    }
  }

  save(): Uint8Array {
    return new Uint8Array(Uint32Array.from([...this.entries()].flat()).buffer);
  }
}

function slotOf(address: number): number {
  return address >>> PAGE_SHIFT & TABLE_ENTRIES - 1;
}
