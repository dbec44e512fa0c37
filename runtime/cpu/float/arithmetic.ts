// The basic operations. Each deals with special operands and gives a result ready for `round`.

import { type Context, Exception, Rounding } from "./context.ts";
import {
  bitLength,
  type Float,
  fromInteger,
  inUnitsOf,
  isNumber,
  magnitude,
  negate,
  scaled,
  special,
  withSign,
} from "./value.ts";

export type Unary = (context: Context, a: Float) => Float;
export type Binary = (context: Context, a: Float, b: Float) => Float;

/** Bits kept of a result that does not end: ample for any format, and for a function of it. */
const WORKING_BITS = 128;

/** The operand itself, as a change of format sees it. */
export function convert(context: Context, a: Float): Float {
  context.noteDenormals(a);
  return context.propagate(a) ?? a;
}

export function add(context: Context, a: Float, b: Float): Float {
  const nan = context.propagate(a, b);
  if (nan) return nan;
  const opposed = a.negative !== b.negative;
  if (a.kind === "infinity" && b.kind === "infinity" && opposed) return context.invalid();
  context.noteDenormals(a, b);
  if (a.kind === "infinity") return a;
  if (b.kind === "infinity") return b;
  const total = sum(a, b);
  if (total.kind !== "zero") return total;
  return special("zero", opposed ? context.rounding === Rounding.down : a.negative);
}

export function subtract(context: Context, a: Float, b: Float): Float {
  return context.propagate(a, b) ?? add(context, a, negate(b));
}

export function multiply(context: Context, a: Float, b: Float): Float {
  const nan = context.propagate(a, b);
  if (nan) return nan;
  const infinite = a.kind === "infinity" || b.kind === "infinity";
  if (infinite && (a.kind === "zero" || b.kind === "zero")) return context.invalid();
  context.noteDenormals(a, b);
  return infinite ? special("infinity", a.negative !== b.negative) : product(a, b);
}

export function divide(context: Context, a: Float, b: Float): Float {
  const nan = context.propagate(a, b);
  if (nan) return nan;
  const negative = a.negative !== b.negative;
  if (a.kind === b.kind && a.kind !== "finite") return context.invalid();
  if (a.kind === "finite" && b.kind === "zero") return context.divideByZero(negative);
  context.noteDenormals(a, b);
  if (a.kind === "infinity") return special("infinity", negative);
  return b.kind === "infinity" ? special("zero", negative) : quotient(a, b);
}

export function squareRoot(context: Context, a: Float): Float {
  const nan = context.propagate(a);
  if (nan) return nan;
  if (a.kind === "zero") return a;
  if (a.negative) return context.invalid();
  context.noteDenormals(a);
  if (a.kind === "infinity") return a;
  const exponent = (magnitude(a) >> 1) - WORKING_BITS / 2 - 4;
  const square = inUnitsOf(a, 2 * exponent);
  const root = integerRoot(square);
  return scaled(false, root * root === square ? root : root | 1n, exponent);
}

/** The floor of a square root, by Newton's method from just above. */
function integerRoot(square: bigint): bigint {
  let root = BigInt(Math.ceil(Math.sqrt(Number(square)) * (1 + 2 ** -50)));
  while (root * root > square) root = (root + square / root) >> 1n;
  return root;
}

/** The exact sum of two finite values or zeros. */
export function sum(a: Float, b: Float): Float {
  if (a.kind === "zero") return b;
  if (b.kind === "zero") return a;
  const unit = Math.min(a.exponent, b.exponent);
  return fromInteger(inUnitsOf(a, unit) + inUnitsOf(b, unit), unit);
}

/** The exact product of two finite values or zeros. */
export function product(a: Float, b: Float): Float {
  return scaled(a.negative !== b.negative, a.significand * b.significand, a.exponent + b.exponent);
}

/** A finite value or zero over a finite value. The last bit is set if anything was left over. */
export function quotient(a: Float, b: Float): Float {
  const shift = Math.max(WORKING_BITS + bitLength(b.significand) - bitLength(a.significand), 0);
  const dividend = a.significand << BigInt(shift);
  const whole = dividend / b.significand;
  const significand = whole * b.significand === dividend ? whole : whole | 1n;
  return scaled(a.negative !== b.negative, significand, a.exponent - b.exponent - shift);
}

export type Order = "less" | "equal" | "greater" | "unordered";

/** A quiet comparison objects only to signaling NaNs; a signaling one, to every NaN. */
export function compare(context: Context, a: Float, b: Float, quiet: boolean): Order {
  if (!isNumber(a) || !isNumber(b)) {
    context.propagate(a, b);
    if (!quiet) context.raised |= Exception.invalid;
    return "unordered";
  }
  context.noteDenormals(a, b);
  return order(a, b);
}

/** How two numbers compare. */
export function order(a: Float, b: Float): Order {
  if (a.kind === "infinity" && b.kind === "infinity" && a.negative === b.negative) return "equal";
  const difference = a.kind === "infinity"
    ? a
    : b.kind === "infinity"
    ? negate(b)
    : sum(a, negate(b));
  return difference.kind === "zero" ? "equal" : difference.negative ? "less" : "greater";
}

/** Past this, a scale factor takes any extended value out of range even after wrapping. */
const SCALE_LIMIT_BITS = 17;

/** a × 2^b, with b rounded toward zero. */
export function scale(context: Context, a: Float, b: Float): Float {
  const nan = context.propagate(a, b);
  if (nan) return nan;
  if (b.kind === "infinity" && a.kind === (b.negative ? "infinity" : "zero")) {
    return context.invalid();
  }
  context.noteDenormals(a, b);
  if (a.kind !== "finite" || b.kind === "zero") return a;
  if (b.kind === "infinity") return special(b.negative ? "zero" : "infinity", a.negative);
  const limited = magnitude(b) < SCALE_LIMIT_BITS ? b : scaled(b.negative, 1n, SCALE_LIMIT_BITS);
  return scaled(a.negative, a.significand, a.exponent + Number(inUnitsOf(limited, 0)));
}

/** Splits a value into its exponent and its significand, which lies between 1 and 2. */
export function extract(context: Context, a: Float): [Float, Float] {
  const nan = context.propagate(a);
  if (nan) return [nan, nan];
  if (a.kind === "zero") return [context.divideByZero(true), a];
  if (a.kind === "infinity") return [withSign(a, false), a];
  context.noteDenormals(a);
  const power = magnitude(a);
  return [fromInteger(BigInt(power)), scaled(a.negative, a.significand, a.exponent - power)];
}

export interface Remainder {
  readonly value: Float;
  /** The size of the quotient; undefined if the operands were too far apart to finish. */
  readonly quotient?: bigint;
}

/** One step of fprem, or with `nearest`, of fprem1. */
export function partialRemainder(
  context: Context,
  a: Float,
  b: Float,
  nearest: boolean,
): Remainder {
  const nan = context.propagate(a, b);
  if (nan) return { value: nan, quotient: 0n };
  if (a.kind === "infinity" || b.kind === "zero") return { value: context.invalid(), quotient: 0n };
  context.noteDenormals(a, b);
  if (a.kind === "zero" || b.kind === "infinity") return { value: a, quotient: 0n };
  const gap = magnitude(a) - magnitude(b);
  // A partial step takes off 32 to 63 bits, and leaves a gap that is a multiple of 32.
  const postponed = gap < 64 ? 0 : (gap & ~31) - 32;
  const unit = Math.min(a.exponent, b.exponent + postponed);
  const dividend = a.significand << BigInt(a.exponent - unit);
  const divisor = b.significand << BigInt(b.exponent + postponed - unit);
  const whole = dividend / divisor;
  const left = dividend - whole * divisor;
  if (postponed) return { value: scaled(a.negative, left, unit) };
  if (nearest && 2n * left + (whole & 1n) > divisor) {
    return { value: scaled(!a.negative, divisor - left, unit), quotient: whole + 1n };
  }
  return { value: scaled(a.negative, left, unit), quotient: whole };
}
