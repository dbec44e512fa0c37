/**
 * The two TLBs, one for ring 3 and one for the rest. Generated code reads them; only this writes.
 *
 * An entry is a promise that nothing more need be done for an access. So a page gets none if it is
 * not RAM or is being watched, and none for writing while it holds decoded code.
 */

import type { PageMapping } from "../roles.ts";
import { SUPERVISOR_TLB, TLB_LIMIT_OFFSET, TlbTable, USER_TLB } from "./layout.ts";
import { PAGE_MASK, PAGE_SHIFT } from "./x86.ts";

/** An entry is known here by the index in `words` of its limit for reading. */
const READ = 0;
const WRITE = (TlbTable.write - TlbTable.read) >> 2;
const ADDEND = 1;
const ENTRY_WORDS = 2;

const LARGE_PAGE_SHIFT = 22;
const PAGES_PER_LARGE_PAGE = 1 << (LARGE_PAGE_SHIFT - PAGE_SHIFT);
/** A wide access here would wrap to a small address, and pass the limit test. */
const TOP_PAGE = 0xfffff000;
const MAX_FILLED = 1 << 18;
const SEVERAL = -1;

/** The entries in use, since the tables are far too large to sweep. */
class EntryList {
  readonly entries = new Int32Array(MAX_FILLED);
  length = 0;
}

function entryOf(linear: number, user: boolean): number {
  const table = (user ? USER_TLB : SUPERVISOR_TLB) + TlbTable.read;
  return (table >> 2) + (linear >>> PAGE_SHIFT) * ENTRY_WORDS;
}

/** The index of the word for fetching that goes with an entry. */
function fetchWord(entry: number): number {
  const tlb = (entry >= USER_TLB >> 2 ? USER_TLB : SUPERVISOR_TLB) >> 2;
  return tlb + (TlbTable.fetch >> 2) + (entry - tlb >> 1);
}

export class Tlb {
  readonly #words: Int32Array;
  readonly #ramOffset: number;
  readonly #local = new EntryList();
  readonly #global = new EntryList();
  /** For the supervisor and the user, the entries that have an entry map. */
  readonly #fetched = [new Set<number>(), new Set<number>()];
  /** The 4 MiB stretches in which some entry came from a large page. */
  readonly #large = new Uint8Array(1 << (32 - LARGE_PAGE_SHIFT));
  /** For each page of RAM, the one entry that may allow writing to it, or `SEVERAL`. */
  readonly #writers: Int32Array;

  constructor(words: Int32Array, ramOffset: number, ramSize: number) {
    this.#words = words;
    this.#ramOffset = ramOffset;
    this.#writers = new Int32Array(ramSize / (1 << PAGE_SHIFT) + 1);
  }

  /** The place in WebAssembly memory of up to four bytes, or 0 on a miss. */
  lookUp(linear: number, write: boolean, user: boolean): number {
    const entry = entryOf(linear, user);
    const hit = linear < this.#words[entry + (write ? WRITE : READ)] >>> 0;
    return hit ? (linear + this.#words[entry + ADDEND]) >>> 0 : 0;
  }

  entryMap(linear: number, user: boolean): number {
    return this.#words[fetchWord(entryOf(linear, user))];
  }

  allowData(linear: number, user: boolean, mapping: PageMapping, write: boolean): void {
    const page = (linear & ~PAGE_MASK) >>> 0;
    if (page === TOP_PAGE) return;
    const entry = this.#claim(linear, user, mapping);
    this.#words[entry + READ] = page + TLB_LIMIT_OFFSET;
    if (!write) return;
    const frame = mapping.page >>> PAGE_SHIFT;
    const other = this.#writers[frame];
    const alone = other === 0 || other === entry ||
      other !== SEVERAL && !this.#writesTo(other, mapping.page);
    this.#writers[frame] = alone ? entry : SEVERAL;
    this.#words[entry + WRITE] = page + TLB_LIMIT_OFFSET;
    this.#words[entry + WRITE + ADDEND] = this.#words[entry + ADDEND];
  }

  allowFetch(linear: number, user: boolean, mapping: PageMapping, entryMap: number): void {
    const entry = this.#claim(linear, user, mapping);
    this.#words[fetchWord(entry)] = entryMap;
    this.#fetched[Number(user)].add(entry);
  }

  /** Makes every write to a physical page miss, through whatever mapping. */
  forbidWrites(page: number): void {
    const writer = this.#writers[page >>> PAGE_SHIFT];
    this.#writers[page >>> PAGE_SHIFT] = 0;
    const forbid = (entry: number): void => {
      if (this.#writesTo(entry, page)) this.#words[entry + WRITE] = 0;
    };
    if (writer > 0) forbid(writer);
    if (writer !== SEVERAL) return;
    for (const { entries, length } of [this.#local, this.#global]) {
      for (let i = 0; i < length; i++) forbid(entries[i]);
    }
  }

  forgetFetches(user: boolean): void {
    const fetched = this.#fetched[Number(user)];
    for (const entry of fetched) this.#words[fetchWord(entry)] = 0;
    fetched.clear();
  }

  flushPage(linear: number): void {
    const stretch = linear >>> LARGE_PAGE_SHIFT;
    const large = this.#large[stretch];
    this.#large[stretch] = 0;
    const first = large ? stretch << LARGE_PAGE_SHIFT : linear;
    for (let i = 0; i < (large ? PAGES_PER_LARGE_PAGE : 1); i++) {
      this.#clear(entryOf(first, false) + i * ENTRY_WORDS);
      this.#clear(entryOf(first, true) + i * ENTRY_WORDS);
    }
  }

  /** What a load of CR3 does. */
  flushLocal(): void {
    this.#flush(this.#local);
  }

  flushAll(): void {
    this.#flush(this.#local);
    this.#flush(this.#global);
    this.#large.fill(0);
  }

  /** Points an entry at a page, and lists it if it is new. */
  #claim(linear: number, user: boolean, mapping: PageMapping): number {
    const words = this.#words;
    const entry = entryOf(linear, user);
    const addend = this.#ramOffset + mapping.page - (linear & ~PAGE_MASK) | 0;
    const inUse = (words[entry + READ] | words[fetchWord(entry)]) !== 0;
    if (inUse && words[entry + ADDEND] === addend) return entry;
    const list = mapping.global ? this.#global : this.#local;
    if (list.length === MAX_FILLED) this.#flush(list);
    list.entries[list.length++] = entry;
    if (mapping.large) this.#large[linear >>> LARGE_PAGE_SHIFT] = 1;
    this.#clear(entry);
    words[entry + ADDEND] = addend;
    return entry;
  }

  #writesTo(entry: number, page: number): boolean {
    const limit = this.#words[entry + WRITE];
    const place = (limit - TLB_LIMIT_OFFSET + this.#words[entry + ADDEND]) >>> 0;
    return limit !== 0 && place === this.#ramOffset + page;
  }

  #flush(list: EntryList): void {
    for (let i = 0; i < list.length; i++) this.#clear(list.entries[i]);
    list.length = 0;
  }

  #clear(entry: number): void {
    const words = this.#words;
    // Storing to an entry that was never used would make the host give it memory.
    if ((words[entry + READ] | words[fetchWord(entry)]) === 0) return;
    words[entry + READ] = words[entry + WRITE] = words[fetchWord(entry)] = 0;
  }
}
