import { seed } from "../settings.ts";

/** A stream of numbers fixed by the seed and a name, so a filter does not change the cases. */
export class Random {
  #state = seed;

  constructor(name: string) {
    for (const letter of name) this.#state = this.uint32() ^ letter.charCodeAt(0);
  }

  uint32(): number {
    let value = this.#state = (this.#state + 0x9e3779b9) | 0;
    value = Math.imul(value ^ value >>> 16, 0x85ebca6b);
    value = Math.imul(value ^ value >>> 13, 0xc2b2ae35);
    return (value ^ value >>> 16) >>> 0;
  }

  below(limit: number): number {
    return this.uint32() % limit;
  }

  /** Both ends included. */
  between(low: number, high: number): number {
    return low + this.below(high - low + 1);
  }

  chance(probability: number): boolean {
    return this.uint32() < probability * 2 ** 32;
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.below(items.length)];
  }

  /** Up to 64 random bits. */
  bits(width: number): bigint {
    return BigInt.asUintN(width, BigInt(this.uint32()) << 32n | BigInt(this.uint32()));
  }
}
