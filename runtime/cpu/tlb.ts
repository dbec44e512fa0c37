/**
 * The tables that generated code reads in place of the translations themselves.
 *
 * An entry is a promise that nothing more need be done for an access. So a page gets none if it is
 * not RAM or is being watched, and none for writing where it holds decoded code. An entry can be
 * taken away at any time, and the guest will not notice.
 */

import { SUPERVISOR_TLB, TLB_LIMIT_OFFSET, TlbTable, USER_TLB } from "./layout.ts";
import { SLOT_COUNT, slotOf, Translations } from "./translations.ts";
import { PAGE_MASK, PAGE_SHIFT } from "./x86.ts";

/** A wide access here would wrap to a small address, and pass the limit test. */
const TOP_PAGE = 0xfffff000;
const SEVERAL = -1;
const NOBODY = 0;
const FIRST_USER_SLOT = SLOT_COUNT / 2;

/** The index in `words` of a slot's entry in one of the tables. An addend follows each limit. */
function entryOf(slot: number, table: number): number {
  const tlb = slot < FIRST_USER_SLOT ? SUPERVISOR_TLB : USER_TLB;
  const page = slot & FIRST_USER_SLOT - 1;
  return (tlb + table >> 2) + (table === TlbTable.fetch ? page : 2 * page);
}

export class Tlb {
  readonly translations: Translations = new Translations((slot) => this.#close(slot));
  /** For each page of RAM, the one entry that may allow writing to it, or `SEVERAL`. */
  readonly #writers: Int32Array;
  /** For the supervisor and the user, the entries for fetching that may be in use. */
  readonly #fetched = [new Set<number>(), new Set<number>()];

  constructor(private readonly words: Int32Array, private readonly ramOffset: number) {
    this.#writers = new Int32Array((words.byteLength - ramOffset) >>> PAGE_SHIFT);
  }

  /** The place in WebAssembly memory of up to four bytes, or 0 on a miss. */
  lookUp(linear: number, write: boolean, user: boolean): number {
    const entry = entryOf(slotOf(linear, user), write ? TlbTable.write : TlbTable.read);
    return linear < this.words[entry] >>> 0 ? (linear + this.words[entry + 1]) >>> 0 : 0;
  }

  entryMap(linear: number, user: boolean): number {
    return this.words[entryOf(slotOf(linear, user), TlbTable.fetch)];
  }

  /** Writes are allowed from the offset `writableFrom` on. */
  allowData(linear: number, user: boolean, page: number, writableFrom: number): void {
    const start = (linear & ~PAGE_MASK) >>> 0;
    if (start === TOP_PAGE) return;
    const slot = slotOf(linear, user);
    const addend = this.ramOffset + page - start;
    this.#open(entryOf(slot, TlbTable.read), start + TLB_LIMIT_OFFSET, addend);
    // On the first page, an offset would pass for a limit.
    if (writableFrom >= TLB_LIMIT_OFFSET || writableFrom > 0 && start === 0) return;
    const entry = entryOf(slot, TlbTable.write);
    const other = this.#writers[page >>> PAGE_SHIFT];
    const alone = other === NOBODY || other === entry ||
      other !== SEVERAL && !this.#writesTo(other, page);
    this.#writers[page >>> PAGE_SHIFT] = alone ? entry : SEVERAL;
    this.#open(entry, writableFrom || start + TLB_LIMIT_OFFSET, addend);
  }

  allowFetch(linear: number, user: boolean, entryMap: number): void {
    const entry = entryOf(slotOf(linear, user), TlbTable.fetch);
    this.words[entry] = entryMap;
    this.#fetched[Number(user)].add(entry);
  }

  /** Makes every write to a physical page miss, through whatever mapping. */
  forbidWrites(page: number): void {
    const writer = this.#writers[page >>> PAGE_SHIFT];
    if (writer === NOBODY) return;
    this.#writers[page >>> PAGE_SHIFT] = NOBODY;
    const entries = writer === SEVERAL
      ? this.translations.slots.map((slot) => entryOf(slot, TlbTable.write))
      : [writer];
    for (const entry of entries) if (this.#writesTo(entry, page)) this.words[entry] = 0;
  }

  forgetFetches(user: boolean): void {
    const fetched = this.#fetched[Number(user)];
    for (const entry of fetched) this.words[entry] = 0;
    fetched.clear();
  }

  /** Makes every access miss once, so that it is looked at afresh. */
  closeAll(): void {
    for (const slot of this.translations.slots) this.#close(slot);
  }

  #open(entry: number, limit: number, addend: number): void {
    this.words[entry] = limit;
    this.words[entry + 1] = addend;
  }

  #close(slot: number): void {
    this.#clear(entryOf(slot, TlbTable.read));
    this.#clear(entryOf(slot, TlbTable.write));
    this.#clear(entryOf(slot, TlbTable.fetch));
  }

  /** Storing to an entry that was never used would make the host give it memory. */
  #clear(entry: number): void {
    if (this.words[entry] !== 0) this.words[entry] = 0;
  }

  #writesTo(entry: number, page: number): boolean {
    const tlb = entry >= USER_TLB >> 2 ? USER_TLB : SUPERVISOR_TLB;
    const start = (entry - (tlb + TlbTable.write >> 2)) / 2 << PAGE_SHIFT;
    return this.words[entry] !== 0 &&
      (start + this.words[entry + 1]) >>> 0 === this.ramOffset + page;
  }
}
