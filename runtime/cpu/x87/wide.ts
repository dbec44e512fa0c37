// Unsigned 128-bit arithmetic in WebAssembly, on pairs of i64.

import { f64, root, times, toDouble, toWhole } from "../wasm/float.ts";
import type { FunctionBuilder } from "../wasm/function.ts";
import { type I32, type I64, i64, select } from "../wasm/value.ts";

export interface Wide {
  readonly high: I64;
  readonly low: I64;
}

const LOW_HALF = 0xffff_ffffn;

/** The bits that shifting `value` right by 0 to 63 loses, at the top of a word. */
export function shiftedOut(value: I64, count: I64): I64 {
  return value.shl(1).shl(count.not());
}

/** The bits that shifting `value` left by 0 to 63 loses, at the bottom of a word. */
export function shiftedOver(value: I64, count: I64): I64 {
  return value.shr(1).shr(count.not());
}

/** Shifts a high word right by any count. The last bit is set if anything falls off the end. */
export function shiftRightSticky(f: FunctionBuilder, value: I64, count: I32): Wide {
  const high = f.variable(value.shr(count.widen()));
  const low = f.variable(shiftedOut(value, count.widen()));
  f.if(count.ge(64), () => {
    const near = high.value.or(low.value.ne(0).widen());
    low.set(select(count.lt(128), near, value.ne(0).widen()));
    high.set(i64(0));
  });
  return { high: high.value, low: low.value };
}

export function subtractWide(f: FunctionBuilder, a: Wide, b: Wide): Wide {
  const borrow = a.low.lt(b.low).widen();
  return { high: f.let(a.high.sub(b.high).sub(borrow)), low: f.let(a.low.sub(b.low)) };
}

export function multiplyWide(f: FunctionBuilder, a: I64, b: I64): Wide {
  const [a0, a1, b0, b1] = [a.and(LOW_HALF), a.shr(32), b.and(LOW_HALF), b.shr(32)];
  const first = f.let(a1.mul(b0).add(a0.mul(b0).shr(32)));
  const second = a0.mul(b1).add(first.and(LOW_HALF));
  return { high: f.let(a1.mul(b1).add(first.shr(32)).add(second.shr(32))), low: f.let(a.mul(b)) };
}

export interface Division {
  readonly quotient: I64;
  readonly remainder: I64;
}

/** Long division in 32-bit digits. The divisor has its top bit set, and exceeds the high word. */
export function divideWide(f: FunctionBuilder, dividend: Wide, divisor: I64): Division {
  const step = (carried: I64, digit: I64): Division => {
    // A guess from the divisor's first digit is too large by two at most.
    const guess = f.variable(carried.div(divisor.shr(32)));
    const owed = f.let(guess.value.mul(divisor.and(LOW_HALF)));
    const held = f.variable(carried.sub(guess.value.mul(divisor.shr(32))).shl(32).or(digit));
    const giveBack = (when: I32): void => {
      guess.set(guess.value.sub(when.widen()));
      held.set(held.value.add(select(when, divisor, i64(0))));
    };
    const once = f.let(held.value.lt(owed));
    giveBack(once);
    giveBack(f.let(once.and(held.value.ge(divisor)).and(held.value.lt(owed))));
    return { quotient: guess.value, remainder: f.let(held.value.sub(owed)) };
  };
  const first = step(f.let(dividend.high), dividend.low.shr(32));
  const second = step(first.remainder, dividend.low.and(LOW_HALF));
  return { ...second, quotient: f.let(first.quotient.shl(32).or(second.quotient)) };
}

/** The floor of the square root of a number of 127 or 128 bits. */
export function rootWide(f: FunctionBuilder, square: Wide): I64 {
  const rough = root(toDouble(square.high, "unsigned"));
  const guess = f.let(toWhole(times(rough, f64(2 ** 32)), "unsigned"));
  // One step of Newton's method takes 52 good bits to within two of the root. Count up from below.
  const error = subtractWide(f, square, multiplyWide(f, guess, guess));
  const correction = error.high.shl(32).or(error.low.shr(32)).divS(guess.shr(31));
  const below = f.variable(guess.add(correction).sub(2));
  f.loop((again) => {
    const next = f.let(below.value.add(1));
    const left = subtractWide(f, square, multiplyWide(f, next, next));
    f.if(left.high.geS(0).and(next.ne(0)), () => {
      below.set(next);
      f.branch(again);
    });
  });
  return below.value;
}
