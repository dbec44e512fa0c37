// The x87's transcendental functions: their special operands and their range reduction.

import { multiply, order, product, quotient, sum } from "./arithmetic.ts";
import { type Context, Exception } from "./context.ts";
import {
  angle,
  binaryLogarithm,
  cosine,
  exponentialMinusOne,
  LN_2,
  PI,
  sine,
  timesPowerOfTwo,
} from "./series.ts";
import {
  EXTENDED,
  type Float,
  fromInteger,
  inUnitsOf,
  magnitude,
  negate,
  ONE,
  scaled,
  special,
  withSign,
} from "./value.ts";

/** Processors reduce angles by π cut to 66 bits, which shows in results near its multiples. */
export const HALF_PI_66: Float = scaled(false, PI.significand >> 62n, PI.exponent + 61);

/** Processors call a computed result inexact even when it happens not to be. */
function computed(context: Context, result: Float): Float {
  context.raised |= Exception.inexact;
  return result;
}

/** The trigonometric instructions leave such an operand alone, and say so in C2. */
export function tooLargeAnAngle(x: Float): boolean {
  return x.kind === "finite" && magnitude(x) >= 63;
}

/** Applies `of` to x, split into a number of quarter turns and a rest within ±π/4. */
function trigonometric(
  context: Context,
  x: Float,
  atZero: Float,
  of: (quarters: number, rest: Float) => Float,
): Float {
  const nan = context.propagate(x);
  if (nan) return nan;
  if (x.kind === "infinity") return context.invalid();
  if (x.kind === "zero") return atZero;
  context.noteDenormals(x);
  const eighths = inUnitsOf(quotient(x, HALF_PI_66), -1);
  const quarters = (eighths + (x.negative ? -1n : 1n)) / 2n;
  const rest = sum(x, product(fromInteger(-quarters), HALF_PI_66));
  return computed(context, of(Number(quarters & 3n), rest));
}

function turnedSine(quarters: number, rest: Float): Float {
  const value = quarters & 1 ? cosine(rest) : sine(rest);
  return quarters & 2 ? negate(value) : value;
}

export function sin(context: Context, x: Float): Float {
  return trigonometric(context, x, x, turnedSine);
}

export function cos(context: Context, x: Float): Float {
  return trigonometric(context, x, ONE, (quarters, rest) => turnedSine(quarters + 1, rest));
}

export function tan(context: Context, x: Float): Float {
  const ratio = (quarters: number, rest: Float): Float =>
    quotient(turnedSine(quarters, rest), turnedSine(quarters + 1, rest));
  return trigonometric(context, x, x, ratio);
}

/** The angle of the point (x, y). */
export function atan2(context: Context, y: Float, x: Float): Float {
  const nan = context.propagate(y, x);
  if (nan) return nan;
  context.noteDenormals(y, x);
  const acute = acuteAngle(withSign(y, false), withSign(x, false));
  const result = withSign(x.negative ? sum(PI, negate(acute)) : acute, y.negative);
  return result.kind === "zero" ? result : computed(context, result);
}

function acuteAngle(y: Float, x: Float): Float {
  if (y.kind === "infinity") return timesPowerOfTwo(PI, x.kind === "infinity" ? -2 : -1);
  if (y.kind === "zero" || x.kind === "infinity") return special("zero", false);
  return x.kind === "zero" ? timesPowerOfTwo(PI, -1) : angle(y, x);
}

/** 2^x − 1. Past ±1 the result is undefined, and processors hand back the operand. */
export function exp2m1(context: Context, x: Float): Float {
  const nan = context.propagate(x);
  if (nan) return nan;
  if (x.kind === "zero") return x;
  if (x.kind === "infinity") return x.negative ? negate(ONE) : x;
  context.noteDenormals(x);
  const size = order(withSign(x, false), ONE);
  if (size === "less") return computed(context, exponentialMinusOne(product(x, LN_2)));
  return computed(context, size === "equal" && x.negative ? timesPowerOfTwo(x, -1) : x);
}

/** y × log₂ x. */
export function yLog2(context: Context, y: Float, x: Float): Float {
  const nan = context.propagate(y, x);
  if (nan) return nan;
  if (x.kind === "zero") {
    if (y.kind === "finite") return context.divideByZero(!y.negative);
    return multiply(context, y, special("infinity", true));
  }
  if (x.negative) return context.invalid();
  const logarithm = x.kind === "infinity" ? x : withSign(binaryLogarithm(x), magnitude(x) < 0);
  const result = multiply(context, y, { ...logarithm, denormal: x.denormal });
  if (result.kind !== "finite") return result;
  // Being called inexact, it underflows even when a denormal holds it exactly.
  if (magnitude(result) < 1 - EXTENDED.bias) context.raised |= Exception.underflow;
  return computed(context, result);
}

/** y × log₂(x + 1). */
export function yLog2p1(context: Context, y: Float, x: Float): Float {
  const nan = context.propagate(y, x);
  if (nan) return nan;
  if (x.kind === "zero") return multiply(context, y, x);
  return yLog2(context, y, x.kind === "infinity" ? x : { ...sum(x, ONE), denormal: x.denormal });
}
