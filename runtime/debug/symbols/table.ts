/** The symbols of one source, by name and by address. */

import { KIB } from "../../size.ts";
import type { GuestSymbol } from "../types.ts";

/** A symbol as a source gives it. */
export interface RawSymbol extends Omit<GuestSymbol, "size"> {
  readonly size?: number;
  /** If it has no size, it does not reach beyond this. */
  readonly limit?: number;
}

/** Farther than this from a symbol of unknown size, an address is something else's. */
const LONGEST_GUESS = 64 * KIB;
/** Linker scripts mark ends with these, so they name nothing that follows them. */
const END_MARK = /^_+(end|etext|edata|einittext|\w+_end)$/;

export class SymbolTable {
  /** By rising address. */
  readonly all: readonly GuestSymbol[];
  readonly #sized: readonly GuestSymbol[];
  #byName: Map<string, GuestSymbol> | undefined;

  /** Of several symbols with one address or one name, the first is preferred. */
  constructor(symbols: readonly RawSymbol[]) {
    const sorted = symbols.toSorted((a, b) => a.address - b.address);
    const all: GuestSymbol[] = new Array(sorted.length);
    let next: number | undefined;
    for (let index = sorted.length - 1; index >= 0; index--) {
      const { name, address, size, limit, module } = sorted[index];
      if (sorted[index + 1]?.address > address) next = sorted[index + 1].address;
      const end = Math.min(next ?? limit ?? address + 1, limit ?? address + LONGEST_GUESS);
      const guess = END_MARK.test(name) ? 0 : Math.max(0, end - address);
      all[index] = { name, address, size: size ?? guess, ...module && { module } };
    }
    this.all = all;
    this.#sized = all.filter(({ size }) => size > 0)
      .filter(({ address }, index, sized) => address !== sized[index - 1]?.address);
  }

  named(name: string): GuestSymbol | undefined {
    this.#byName ??= new Map(this.all.toReversed().map((symbol) => [symbol.name, symbol]));
    return this.#byName.get(name);
  }

  at(address: number): GuestSymbol | undefined {
    let [low, high] = [0, this.#sized.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.#sized[middle].address <= address) low = middle + 1;
      else high = middle;
    }
    const symbol = this.#sized[low - 1];
    return symbol && address < symbol.address + symbol.size ? symbol : undefined;
  }
}
