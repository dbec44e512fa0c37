// Rounding on the quick path, in every rounding mode and precision.

import { Exception, Rounding } from "../float/context.ts";
import { Control, PRECISIONS, Status } from "../float/layout.ts";
import { EXTENDED } from "../float/value.ts";
import type { FunctionBuilder } from "../wasm/function.ts";
import { type I32, i32, type I64, i64, select } from "../wasm/value.ts";
import { INTEGER_BIT, type Parts, type QuickFpu, TOP_EXPONENT } from "./quick-fpu.ts";
import { shiftedOut, shiftRightSticky, type Wide } from "./wide.ts";

/** A result whose high word is a significand, or zero, and whose low word is what follows it. */
export interface Unrounded extends Wide {
  readonly negative: I32;
  readonly exponent: I32;
}

/** The exponent at which a significand is an integer. */
const INTEGER_EXPONENT = EXTENDED.bias + 63;
const HALF = 1n << 63n;

export function roundingMode(q: QuickFpu): I32 {
  return q.control.shr(Control.roundingShift).and(3);
}

/** Rounds the low word away, and notes in the status word how that went. Gives 1 to round up. */
function roundingIncrement(q: QuickFpu, negative: I32, { high, low }: Wide): I32 {
  const { f } = q;
  const inexact = f.let(low.ne(0));
  const up = f.variable(low.or(high.and(1)).gt(HALF));
  const modes = q.control.and(3 << Control.roundingShift | Exception.inexact);
  f.if(modes.ne(Exception.inexact), () => {
    q.giveUpIf(q.control.and(Exception.inexact).isZero());
    up.set(inexact.and(roundingMode(q).eq(select(negative, Rounding.down, Rounding.up))));
  });
  q.setStatus(Status.C1, inexact.mul(Exception.inexact).or(up.value.mul(Status.C1)));
  return up.value;
}

/** Rounds to a significand that ends in `spare` zero bits. The exponent is not checked. */
export function roundOff(q: QuickFpu, value: Unrounded, spare: I64): Parts {
  const { f } = q;
  const high = f.let(value.high.shr(spare));
  const beyond = select(spare.isZero(), value.low, value.low.ne(0).widen());
  const low = f.let(shiftedOut(value.high, spare).or(beyond));
  const up = roundingIncrement(q, value.negative, { high, low });
  const significand = f.variable(high.add(up.widen()).shl(spare));
  const exponent = f.variable(value.exponent);
  f.if(significand.value.isZero(), () => {
    // Either it was zero all along, or all its ones have carried.
    significand.set(up.widen().mul(INTEGER_BIT));
    exponent.set(exponent.value.add(1).mul(up));
  });
  return { negative: value.negative, exponent: exponent.value, significand: significand.value };
}

/** Gives up on overflow and underflow. */
export function inRange(q: QuickFpu, value: Parts): Parts {
  q.giveUpIf(value.exponent.sub(1).ge(TOP_EXPONENT - 1).and(value.significand.ne(0)));
  return value;
}

/** Rounds as precision control says. */
export function roundResult(q: QuickFpu, value: Unrounded): Parts {
  const table = PRECISIONS.reduce((bytes: number, bits, at) => bytes | 64 - bits << 8 * at, 0);
  const setting = q.control.shr(Control.precisionShift).and(3);
  return inRange(q, roundOff(q, value, q.f.let(i32(table).shr(setting.mul(8)).and(63).widen())));
}

/** The size of the integer that a value rounds to. Gives up from 2^63. */
export function roundToWhole(q: QuickFpu, value: Parts): I64 {
  q.giveUpIf(value.exponent.ge(INTEGER_EXPONENT));
  const count = q.f.let(i32(INTEGER_EXPONENT).sub(value.exponent));
  const split = shiftRightSticky(q.f, value.significand, count);
  return q.f.let(split.high.add(roundingIncrement(q, value.negative, split).widen()));
}

/** Shifts a significand's leading bit into place. */
export function normalize(f: FunctionBuilder, { negative, exponent, significand }: Parts): Parts {
  const shift = f.let(significand.leadingZeros());
  return {
    negative,
    exponent: f.let(select(significand.isZero(), 0, exponent.sub(shift.low()))),
    significand: f.let(significand.shl(shift)),
  };
}

export function fromWhole(f: FunctionBuilder, negative: I32, size: I64): Parts {
  return normalize(f, { negative, exponent: i32(INTEGER_EXPONENT), significand: f.let(size) });
}

export function unrounded({ negative, exponent, significand }: Parts): Unrounded {
  return { negative, exponent, high: significand, low: i64(0) };
}
