/**
 * The translations that the CPU holds on to: the TLB as a guest can observe it. Only the guest's
 * own actions drop one. So stale entries and accessed bits behave the same in both tiers, with or
 * without hooks, and after a restore.
 */

import type { PageAccess, PageMapping } from "../roles.ts";
import { PAGE_SHIFT, PAGE_SIZE } from "./x86.ts";

const PAGE_COUNT = 1 << (32 - PAGE_SHIFT);
const LARGE_PAGE_SHIFT = 22;
const PAGES_PER_LARGE_PAGE = 1 << (LARGE_PAGE_SHIFT - PAGE_SHIFT);

/** A translation is one word: these, under the number of the physical page. Snapshots store it. */
const Bit = { VALID: 1, WRITABLE: 2, EXECUTABLE: 4, GLOBAL: 8, LARGE: 16 } as const;
const FRAME_SHIFT = 8;
const NEEDED = { read: Bit.VALID, write: Bit.WRITABLE, execute: Bit.EXECUTABLE } as const;

/** Names a linear page as the supervisor or the user sees it. */
export function slotOf(linear: number, user: boolean): number {
  return (user ? PAGE_COUNT : 0) + (linear >>> PAGE_SHIFT);
}
export const SLOT_COUNT = 2 * PAGE_COUNT;

export class Translations {
  readonly #words = new Int32Array(SLOT_COUNT);
  /** The slots that may be in use, since the table is far too large to sweep. */
  readonly #local: number[] = [];
  readonly #global: number[] = [];
  /** The 4 MiB stretches in which some translation came from a large page. */
  readonly #large = new Uint8Array(PAGE_COUNT / PAGES_PER_LARGE_PAGE);

  /** `onDrop` hears of each slot whose translation goes or changes. */
  constructor(private readonly onDrop: (slot: number) => void) {}

  /** Some may come twice, and some may be empty. */
  get slots(): number[] {
    return this.#local.concat(this.#global);
  }

  find(slot: number, access: PageAccess): PageMapping | undefined {
    const word = this.#words[slot];
    if (!(word & NEEDED[access])) return undefined;
    return {
      page: (word >>> FRAME_SHIFT) * PAGE_SIZE,
      writable: (word & Bit.WRITABLE) !== 0,
      global: (word & Bit.GLOBAL) !== 0,
      large: (word & Bit.LARGE) !== 0,
    };
  }

  keep(slot: number, access: PageAccess, { page, writable, global, large }: PageMapping): void {
    const word = page / PAGE_SIZE << FRAME_SHIFT | Bit.VALID | (writable ? Bit.WRITABLE : 0) |
      (access === "execute" ? Bit.EXECUTABLE : 0) | (global ? Bit.GLOBAL : 0) |
      (large ? Bit.LARGE : 0);
    // A write that only makes the page dirty leaves it as executable as it was.
    const old = this.#words[slot];
    const onlyAdds = ((old ^ word) & ~(Bit.WRITABLE | Bit.EXECUTABLE)) === 0 &&
      (writable || !(old & Bit.WRITABLE));
    if (onlyAdds) this.#words[slot] = old | word;
    else this.#put(slot, word);
  }

  drop(slot: number): void {
    if (this.#words[slot] === 0) return;
    this.#words[slot] = 0;
    this.onDrop(slot);
  }

  /** What `invlpg` does. */
  flushPage(linear: number): void {
    const stretch = linear >>> LARGE_PAGE_SHIFT;
    for (const user of [false, true]) {
      this.drop(slotOf(linear, user));
      if (!this.#large[stretch]) continue;
      const first = slotOf(stretch << LARGE_PAGE_SHIFT, user);
      for (let slot = first; slot < first + PAGES_PER_LARGE_PAGE; slot++) {
        if (this.#words[slot] & Bit.LARGE) this.drop(slot);
      }
    }
    this.#large[stretch] = 0;
  }

  /** What a load of CR3 does. */
  flushLocal(): void {
    for (const slot of this.#local) if (!(this.#words[slot] & Bit.GLOBAL)) this.drop(slot);
    this.#local.length = 0;
  }

  flushAll(): void {
    for (const slot of this.slots) this.drop(slot);
    this.#local.length = this.#global.length = 0;
  }

  /** Pairs of a slot and its word. */
  save(): Int32Array<ArrayBuffer> {
    const used = [...new Set(this.slots)].filter((slot) => this.#words[slot]).sort((a, b) => a - b);
    return Int32Array.from(used.flatMap((slot) => [slot, this.#words[slot]]));
  }

  restore(pairs: Int32Array): void {
    this.flushAll();
    for (let at = 0; at + 1 < pairs.length; at += 2) {
      this.#put((pairs[at] >>> 0) % SLOT_COUNT, pairs[at + 1]);
    }
  }

  #put(slot: number, word: number): void {
    this.drop(slot);
    const list = word & Bit.GLOBAL ? this.#global : this.#local;
    if (list.length === SLOT_COUNT * 2) this.#compact(list);
    list.push(slot);
    if (word & Bit.LARGE) this.#large[slot % PAGE_COUNT / PAGES_PER_LARGE_PAGE | 0] = 1;
    this.#words[slot] = word;
  }

  /** A guest that never flushes all, but pages one by one, would make a list grow for ever. */
  #compact(list: number[]): void {
    const used = new Set(list.filter((slot) => this.#words[slot]));
    list.length = 0;
    for (const slot of used) list.push(slot);
  }
}
