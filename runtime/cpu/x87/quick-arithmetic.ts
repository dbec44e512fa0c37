// Arithmetic on the quick path. Every operand is normal or zero.

import { Rounding } from "../float/context.ts";
import { EXTENDED } from "../float/value.ts";
import { type I32, i32, type I64, i64, select } from "../wasm/value.ts";
import { INTEGER_BIT, type Parts, type QuickFpu } from "./quick-fpu.ts";
import { inRange, normalize, roundingMode, type Unrounded } from "./quick-round.ts";
import {
  divideWide,
  multiplyWide,
  rootWide,
  shiftedOver,
  shiftRightSticky,
  subtractWide,
} from "./wide.ts";

export type QuickBinary = (q: QuickFpu, a: Parts, b: Parts) => Unrounded;

function isSmaller(a: Parts, b: Parts): I32 {
  const tied = a.exponent.eq(b.exponent);
  return select(tied, a.significand.lt(b.significand), a.exponent.lt(b.exponent));
}

/** Each of the two is 0 or 1. Infinities are fine here. */
export function quickCompare(q: QuickFpu, a: Parts, b: Parts): { less: I32; equal: I32 } {
  const alike = a.negative.eq(b.negative);
  const same = alike.and(a.exponent.eq(b.exponent)).and(a.significand.eq(b.significand));
  const equal = q.f.let(same.or(a.significand.or(b.significand).isZero()));
  const lower = select(alike, isSmaller(a, b).xor(a.negative), a.negative);
  return { less: q.f.let(lower.and(equal.isZero())), equal };
}

export function quickAdd(q: QuickFpu, a: Parts, b: Parts): Unrounded {
  const { f } = q;
  const swap = f.let(isSmaller(a, b));
  const negative = f.variable(select(swap, b.negative, a.negative));
  const exponent = f.variable(select(swap, b.exponent, a.exponent));
  const larger = f.let(select(swap, b.significand, a.significand));
  const gap = f.let(exponent.value.sub(select(swap, a.exponent, b.exponent)));
  const smaller = shiftRightSticky(f, f.let(select(swap, a.significand, b.significand)), gap);
  const high = f.variable(larger.add(smaller.high));
  const low = f.variable(smaller.low);
  const carry = (): void => {
    // Nothing falls off the low word: only a gap below 64 can carry, and that leaves a zero there.
    low.set(high.value.shl(63).or(low.value.shr(1)));
    high.set(high.value.shr(1).or(INTEGER_BIT));
    exponent.set(exponent.value.add(1));
  };
  f.if(a.negative.eq(b.negative), () => f.if(high.value.lt(larger), carry), () => {
    const difference = subtractWide(f, { high: larger, low: i64(0) }, smaller);
    f.if(difference.high.isZero(), () => {
      q.giveUpIf(difference.low.ne(0));
      negative.set(roundingMode(q).eq(Rounding.down));
    });
    const shift = f.let(difference.high.leadingZeros());
    high.set(difference.high.shl(shift).or(shiftedOver(difference.low, shift)));
    low.set(difference.low.shl(shift));
    exponent.set(exponent.value.sub(shift.low()));
  });
  return { negative: negative.value, exponent: exponent.value, high: high.value, low: low.value };
}

export function quickSubtract(q: QuickFpu, a: Parts, b: Parts): Unrounded {
  return quickAdd(q, a, { ...b, negative: b.negative.xor(1) });
}

export function quickMultiply({ f }: QuickFpu, a: Parts, b: Parts): Unrounded {
  const { high, low } = multiplyWide(f, a.significand, b.significand);
  const shift = f.let(high.not().shr(63));
  return {
    negative: a.negative.xor(b.negative),
    exponent: a.exponent.add(b.exponent).sub(EXTENDED.bias - 1).sub(shift.low()),
    high: f.let(high.shl(shift).or(low.shr(63).and(shift))),
    low: f.let(low.shl(shift)),
  };
}

/** Stands for the endless tail of a quotient or a root, which is never exactly a half. */
function tail(aboveHalf: I32, inexact: I32): I64 {
  return aboveHalf.widen().shl(63).or(inexact.widen());
}

export function quickDivide(q: QuickFpu, a: Parts, b: Parts): Unrounded {
  const { f } = q;
  q.giveUpIf(b.significand.isZero());
  const halved = f.let(a.significand.ge(b.significand).widen());
  const dividend = { high: a.significand.shr(halved), low: a.significand.and(halved).shl(63) };
  const { quotient, remainder } = divideWide(f, dividend, b.significand);
  return {
    negative: a.negative.xor(b.negative),
    exponent: a.exponent.sub(b.exponent).add(EXTENDED.bias - 1).add(halved.low()),
    high: quotient,
    low: f.let(tail(remainder.gt(b.significand.sub(remainder)), remainder.ne(0))),
  };
}

export function quickSquareRoot(q: QuickFpu, a: Parts): Unrounded {
  const { f } = q;
  const [high, low] = [f.variable(i64(0)), f.variable(i64(0))];
  f.if(a.exponent, () => {
    q.giveUpIf(a.negative);
    // The bias is odd, so an odd exponent here is an even power of two.
    const halved = a.exponent.and(1).widen();
    const square = {
      high: f.let(a.significand.shr(halved)),
      low: f.let(a.significand.and(halved).shl(63)),
    };
    high.set(rootWide(f, square));
    const left = subtractWide(f, square, multiplyWide(f, high.value, high.value));
    low.set(tail(left.high.ne(0).or(left.low.gt(high.value)), left.high.or(left.low).ne(0)));
  });
  const exponent = a.exponent.add(EXTENDED.bias).shr(1);
  return { negative: a.negative, exponent, high: high.value, low: low.value };
}

/** `fprem`, when one step is enough. The quotient is only its low bits. */
export function quickRemainder(q: QuickFpu, a: Parts, b: Parts): { value: Parts; quotient: I32 } {
  const { f } = q;
  const gap = f.let(a.exponent.sub(b.exponent));
  q.giveUpIf(b.significand.isZero().or(gap.geS(64)));
  const exponent = f.variable(a.exponent);
  const significand = f.variable(a.significand);
  const quotient = f.variable(i32(0));
  f.if(gap.geS(0), () => {
    const shift = gap.widen();
    const dividend = { high: shiftedOver(a.significand, shift), low: a.significand.shl(shift) };
    const division = divideWide(f, dividend, b.significand);
    exponent.set(b.exponent);
    significand.set(division.remainder);
    quotient.set(division.quotient.low());
  });
  const left = { negative: a.negative, exponent: exponent.value, significand: significand.value };
  return { value: inRange(q, normalize(f, left)), quotient: quotient.value };
}
