/**
 * Finds the symbols that Linux keeps in its own image, with no help from the guest.
 *
 * scripts/kallsyms.c lays down these tables, each aligned to a word:
 *
 * | Linux      | Order                                                                      |
 * | ---------- | -------------------------------------------------------------------------- |
 * | to 4.5     | addresses, count, names, markers, tokens, token index                      |
 * | 4.6 to 6.3 | offsets, base, count, names, markers, (sort order), tokens, token index    |
 * | from 6.4   | count, names, markers, tokens, token index, offsets, base, sort order      |
 *
 * A name is a length and then that many bytes, each of which picks one of 256 tokens. A digit's
 * token is that digit, so the tokens can be recognised, and the rest is found from them.
 */

import { hasSignature, viewOf } from "../../bytes.ts";
import { alignUp, MIB } from "../../size.ts";
import { textAt } from "./elf.ts";
import type { RawSymbol } from "./table.ts";

const DIGITS = [..."0123456789"].map((digit) => `${digit}\0`).join("");
const FIRST_DIGIT = 0x30;
const TOKEN_COUNT = 256;
const LONGEST_TOKEN = 512;
/** There is a marker for each run of this many names. */
const MARKER_STEP = 256;
const MAX_SYMBOLS = 1 << 19;
const LONGEST_TABLES = 12 * MIB;
/** Offsets lie below this, and the kernel's addresses above. */
const LARGEST_KERNEL = 512 * MIB;
const LONG_LENGTH = 0x80;
/** A guest that fills its memory with look-alikes must not hold the host up. */
const MAX_CANDIDATES = 64;
const MAX_NAMES_WALKED = 1 << 25;
const MAX_NAME_BYTES = 32 * MIB;

interface Tokens {
  readonly texts: readonly string[];
  readonly start: number;
  /** Where the token index ends. */
  readonly end: number;
}

/** `ram` must start at a multiple of 4 in its buffer. */
export function findKallsyms(ram: Uint8Array): RawSymbol[] | undefined {
  const search = new Search(ram);
  for (const digits of digitRuns(ram).take(MAX_CANDIDATES)) {
    const symbols = search.around(digits);
    if (symbols) return symbols;
  }
  return undefined;
}

/** The run is 20 bytes long, so one word in every four is enough to look at. */
function* digitRuns(ram: Uint8Array): Generator<number> {
  const words = new Int32Array(ram.buffer, ram.byteOffset, ram.length >>> 2);
  for (let index = nextDigitWord(words, 0); index < words.length;) {
    for (let at = Math.max(0, 4 * index - 15); at <= 4 * index; at++) {
      if (hasSignature(ram, at, DIGITS)) yield at;
    }
    index = nextDigitWord(words, index + 4);
  }
}

function nextDigitWord(words: Int32Array, from: number): number {
  let index = from;
  for (; index < words.length; index += 4) {
    const word = words[index];
    if ((word & 0xfff0fff0) === 0x00300030 || (word & 0xf0fff0ff) === 0x30003000) break;
  }
  return index;
}

class Search {
  readonly #ram: Uint8Array;
  readonly #view: DataView;
  #fuel = MAX_NAMES_WALKED;

  constructor(ram: Uint8Array) {
    this.#ram = ram;
    this.#view = viewOf(ram);
  }

  around(digits: number): RawSymbol[] | undefined {
    const tokens = this.#tokens(digits);
    if (!tokens) return undefined;
    const floor = Math.max(0, tokens.start - LONGEST_TABLES);
    for (let at = tokens.start - 4; at >= floor && this.#fuel > 0; at -= 4) {
      const count = this.#word(at);
      if (count <= MARKER_STEP || count > MAX_SYMBOLS) continue;
      if (!this.#namesFit(at + 4, count, tokens.start)) continue;
      const addresses = this.#relative(at - 4 * (count + 1), count) ??
        this.#rising(at - 4 * count, count) ?? this.#relative(tokens.end, count);
      if (addresses) return this.#symbols(at + 4, addresses, tokens);
    }
    return undefined;
  }

  #word(at: number): number {
    return at >= 0 && at + 4 <= this.#ram.length ? this.#view.getUint32(at, true) : 0;
  }

  #tokens(digits: number): Tokens | undefined {
    let at = digits;
    for (let token = FIRST_DIGIT; token < TOKEN_COUNT; token++) {
      at += this.#ram.subarray(at, at + LONGEST_TOKEN).indexOf(0) + 1;
    }
    const index = alignUp(at, 4);
    const end = index + 2 * TOKEN_COUNT;
    if (end > this.#ram.length) return undefined;
    const offsets = Array.from(
      { length: TOKEN_COUNT },
      (_, token) => this.#view.getUint16(index + 2 * token, true),
    );
    const start = digits - offsets[FIRST_DIGIT];
    const rising = offsets.every((offset, token) => offset > (offsets[token - 1] ?? -1));
    if (!rising || offsets[0] !== 0 || start < 0 || start % 4 !== 0) return undefined;
    return { texts: offsets.map((offset) => textAt(this.#ram, start + offset)), start, end };
  }

  /** Where the tokens of the name at `at` start and end. */
  #name(at: number): [start: number, end: number] {
    const first = this.#ram[at];
    if (first < LONG_LENGTH) return [at + 1, at + 1 + first];
    return [at + 2, at + 2 + (first - LONG_LENGTH) + this.#ram[at + 1] * LONG_LENGTH];
  }

  /** Whether `count` names lie at `start`, with markers after them that agree. */
  #namesFit(start: number, count: number, limit: number): boolean {
    let [at, secondMarker] = [start, 0];
    for (let index = 0; index < count; index++, this.#fuel--) {
      if (index === MARKER_STEP) secondMarker = at - start;
      if (at >= limit || this.#ram[at] === 0) return false;
      at = this.#name(at)[1];
    }
    const markers = alignUp(at, 4);
    return this.#word(markers) === 0 && this.#word(markers + 4) === secondMarker;
  }

  #rising(start: number, count: number): number[] | undefined {
    const values: number[] = [];
    for (let index = 0; index < count; index++) {
      values.push(this.#word(start + 4 * index));
      if (values[index] < values[index - 1]) return undefined;
    }
    return values[count - 1] > values[0] ? values : undefined;
  }

  #relative(start: number, count: number): number[] | undefined {
    const offsets = this.#rising(start, count);
    const base = this.#word(start + 4 * count);
    if (!offsets || offsets[count - 1] >= LARGEST_KERNEL || base < LARGEST_KERNEL) return undefined;
    return offsets.map((offset) => (base + offset) >>> 0);
  }

  #symbols(start: number, addresses: number[], { texts }: Tokens): RawSymbol[] | undefined {
    const symbols: RawSymbol[] = [];
    let [at, room] = [start, MAX_NAME_BYTES];
    for (const address of addresses) {
      const [first, end] = this.#name(at);
      let text = "";
      for (at = first; at < end; at++) text += texts[this.#ram[at]];
      if ((room -= text.length) < 0) return undefined;
      // The first letter is the type, as in System.map.
      symbols.push({ name: text.slice(1), address, size: /^a/i.test(text) ? 0 : undefined });
    }
    return symbols;
  }
}
