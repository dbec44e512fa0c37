// Arithmetic in WebAssembly on pairs of doubles, whose sum carries about 104 bits.

import { sum } from "../float/arithmetic.ts";
import { type Float, fromInteger, inUnitsOf, magnitude, negate } from "../float/value.ts";
import { f64, minus, negated, over, plus, times } from "../wasm/float.ts";
import type { FunctionBuilder } from "../wasm/function.ts";
import { type F64, type I32, select } from "../wasm/value.ts";

/** `low` lies below the last place of `high`. */
export interface Pair {
  readonly high: F64;
  readonly low: F64;
}

export function single(high: F64): Pair {
  return { high, low: f64(0) };
}

/** The first `bits` of a finite value, and what is left of it. */
export function peel(value: Float, bits = 53): [number, Float] {
  if (value.kind === "zero") return [0, value];
  const unit = magnitude(value) - bits + 1;
  const count = inUnitsOf(value, unit);
  return [Number(count) * 2 ** unit, sum(value, negate(fromInteger(count, unit)))];
}

export function constant(value: Float): Pair {
  const [high, rest] = peel(value);
  return { high: f64(high), low: f64(peel(rest)[0]) };
}

export function opposite({ high, low }: Pair): Pair {
  return { high: negated(high), low: negated(low) };
}

export class Pairs {
  constructor(readonly f: FunctionBuilder) {}

  /** The exact sum of two doubles, of which the first is the larger. */
  join(larger: F64, smaller: F64): Pair {
    const [a, b] = [this.f.let(larger), this.f.let(smaller)];
    const high = this.f.let(plus(a, b));
    return { high, low: this.f.let(minus(b, minus(high, a))) };
  }

  add(a: Pair, b: Pair): Pair {
    const high = this.f.let(plus(a.high, b.high));
    const fromB = this.f.let(minus(high, a.high));
    const error = plus(minus(a.high, minus(high, fromB)), minus(b.high, fromB));
    return this.join(high, plus(error, plus(a.low, b.low)));
  }

  subtract(a: Pair, b: Pair): Pair {
    return this.add(a, opposite(b));
  }

  multiply(a: Pair, b: Pair): Pair {
    const high = this.f.let(times(a.high, b.high));
    const [x, y] = [this.#halves(a.high), this.#halves(b.high)];
    const error = [times(x.high, y.low), times(x.low, y.high), times(x.low, y.low)]
      .reduce((total, term) => plus(total, term), minus(times(x.high, y.high), high));
    return this.join(high, plus(error, plus(times(a.high, b.low), times(a.low, b.high))));
  }

  divide(a: Pair, b: Pair): Pair {
    const high = this.f.let(over(a.high, b.high));
    const left = this.subtract(a, this.multiply(single(high), b));
    return this.join(high, over(left.high, b.high));
  }

  choose(condition: I32, yes: Pair, no: Pair): Pair {
    const pick = (half: keyof Pair): F64 => this.f.let(select(condition, yes[half], no[half]));
    return { high: pick("high"), low: pick("low") };
  }

  /** Splits a double into two of 26 bits, whose products are exact. */
  #halves(value: F64): Pair {
    const spread = this.f.let(times(value, f64(2 ** 27 + 1)));
    const high = this.f.let(minus(spread, minus(spread, value)));
    return { high, low: this.f.let(minus(value, high)) };
  }
}
