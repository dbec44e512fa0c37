/**
 * Which bytes of RAM have been decoded, and what must be thrown away when one of them is written.
 * Code is kept by physical page, so it outlives a load of CR3 and processes share it.
 */

import { ENTRY_MAP_BYTES, ENTRY_MAPS, ENTRY_MAPS_END } from "./layout.ts";
import type { Tlb } from "./tlb.ts";
import { PAGE_MASK, PAGE_SHIFT, PAGE_SIZE } from "./x86.ts";

/** What, besides its bytes, decides how code is translated. */
export interface CodeMode {
  readonly user: boolean;
  readonly segmented: boolean;
  readonly code16: boolean;
}

/** Something that was made from guest code. */
export interface Translation {
  /** May be called more than once. */
  discard(): void;
}

/** The places on a page where translated code must end, and TypeScript take over. */
export interface Fences {
  /** The offsets of instructions that have a breakpoint. */
  readonly stops: readonly number[];
  /** Where the code segment ends, if it does so on this page; else the page's size. */
  readonly end: number;
}

/** One physical page, as run in one mode and with one set of fences. */
export interface CodePage extends Fences {
  readonly address: number;
  readonly mode: CodeMode;
  readonly entryMap: number;
  /** The EIP of its first byte, for as long as it has only had one. Code may then count on that. */
  home: number | undefined;
}

/** What has been made from one physical page, in any mode. */
interface Frame {
  /** One bit for each byte. */
  readonly decoded: Uint8Array;
  /** The offset after the last decoded byte. */
  end: number;
  readonly translations: Set<Translation>;
}

const MAX_PAGES = (ENTRY_MAPS_END - ENTRY_MAPS) / ENTRY_MAP_BYTES - 1;

/** The eight modes, so that equal modes are the same object. */
const MODES: readonly CodeMode[] = Array.from({ length: 8 }, (_, bits) => ({
  user: Boolean(bits & 1),
  segmented: Boolean(bits & 2),
  code16: Boolean(bits & 4),
}));

export function codeMode(user: boolean, segmented: boolean, code16: boolean): CodeMode {
  return MODES[Number(user) | Number(segmented) << 1 | Number(code16) << 2];
}

export class CodePages {
  readonly #tlb: Tlb;
  readonly #frames = new Map<number, Frame>();
  readonly #byKey = new Map<number | string, CodePage>();
  #pages: CodePage[] = [];

  constructor(tlb: Tlb) {
    this.#tlb = tlb;
  }

  /** True when there is no longer room for the two pages that one instruction can lie on. */
  get full(): boolean {
    return this.#pages.length > MAX_PAGES - 2;
  }

  /** The page at a physical address, which is about to run with its first byte at `eip`. */
  pageAt(address: number, eip: number, mode: CodeMode, { stops, end }: Fences): CodePage {
    const plain = (address >>> PAGE_SHIFT) * MODES.length + MODES.indexOf(mode);
    const key = stops.length === 0 && end === PAGE_SIZE ? plain : `${plain} ${end} ${stops}`;
    let page = this.#byKey.get(key);
    if (!page) {
      const entryMap = (this.#pages.length + 1) * ENTRY_MAP_BYTES;
      // An address that came by way of a double would make doubles of all the decoder's sums.
      page = { address: address >>> 0, mode, stops, end, entryMap, home: eip };
      this.#pages.push(page);
      this.#byKey.set(key, page);
    } else if (page.home !== undefined && page.home !== eip) {
      page.home = undefined;
      this.noteWrite(address, PAGE_SIZE);
    }
    return page;
  }

  pageWithMap(entryMap: number): CodePage | undefined {
    return entryMap === 0 ? undefined : this.#pages[entryMap / ENTRY_MAP_BYTES - 1];
  }

  /** The offset from which a page holds no code. */
  endOfCode(page: number): number {
    return this.#frames.get(page >>> PAGE_SHIFT)?.end ?? 0;
  }

  /** Notes that `translation` is good only while these bytes of a page stay as they are. */
  depend(translation: Translation, page: CodePage, offset: number, length: number): void {
    let frame = this.#frames.get(page.address >>> PAGE_SHIFT);
    if (!frame) {
      frame = { decoded: new Uint8Array(PAGE_SIZE / 8), end: 0, translations: new Set() };
      this.#frames.set(page.address >>> PAGE_SHIFT, frame);
    }
    if (offset + length > frame.end) {
      frame.end = offset + length;
      this.#tlb.forbidWrites(page.address);
    }
    frame.translations.add(translation);
    for (let at = offset, end = offset + length; at < end; at = (at | 7) + 1) {
      frame.decoded[at >> 3] |= (1 << Math.min(end - at, 8)) - 1 << (at & 7);
    }
  }

  /** Discards all from each page on which these bytes touch code. Returns whether there was any. */
  noteWrite(address: number, length: number): boolean {
    let touchedCode = false;
    for (const end = address + length; address < end;) {
      const offset = address & PAGE_MASK;
      const count = Math.min(end - address, PAGE_SIZE - offset);
      const frame = this.#frames.get(address >>> PAGE_SHIFT);
      if (frame && overlaps(frame, offset, count)) {
        this.#frames.delete(address >>> PAGE_SHIFT);
        for (const translation of frame.translations) translation.discard();
        touchedCode = true;
      }
      address += count;
    }
    return touchedCode;
  }

  /** Discards everything, to make room. */
  clear(): void {
    for (const { translations } of this.#frames.values()) {
      for (const translation of translations) translation.discard();
    }
    this.#frames.clear();
    this.#byKey.clear();
    this.#pages = [];
    this.#tlb.closeAll();
  }
}

function overlaps({ decoded }: Frame, offset: number, length: number): boolean {
  for (let at = offset; at < offset + length; at++) {
    if (decoded[at >> 3] & 1 << (at & 7)) return true;
  }
  return false;
}
