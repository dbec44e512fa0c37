// Rounding: to a format, with overflow and underflow, and to integers.

import { type Context, Exception, Rounding } from "./context.ts";
import {
  EXTENDED,
  type Float,
  type Format,
  inUnitsOf,
  magnitude,
  scaled,
  special,
} from "./value.ts";

/** What the x87 takes off, or adds to, an exponent on unmasked overflow or underflow. */
const EXPONENT_WRAP = 0x6000;

interface Rounded {
  readonly value: Float;
  readonly inexact: boolean;
  readonly up: boolean;
}

function directedAwayFromZero(rounding: number, negative: boolean): boolean {
  return rounding === (negative ? Rounding.down : Rounding.up);
}

/** Rounds a finite value to a multiple of 2^unit. */
function roundToUnit(value: Float, unit: number, rounding: number): Rounded {
  if (value.exponent >= unit) return { value, inexact: false, up: false };
  const shift = unit - value.exponent;
  const kept = value.significand >> BigInt(shift);
  const lost = BigInt.asUintN(shift, value.significand);
  const half = 1n << BigInt(shift - 1);
  const inexact = lost !== 0n;
  const up = rounding === Rounding.nearest
    ? lost > half || (lost === half && (kept & 1n) === 1n)
    : inexact && directedAwayFromZero(rounding, value.negative);
  return { value: scaled(value.negative, up ? kept + 1n : kept, unit), inexact, up };
}

function deliver(context: Context, { value, inexact, up }: Rounded): Float {
  if (inexact) {
    context.raised |= Exception.inexact;
    context.roundedUp = up;
  }
  return value;
}

/**
 * Rounds an exact result to `format`. An inexact one must have two more bits than the format, and
 * its last bit set. After an unmasked overflow or underflow only an extended result is meaningful.
 */
export function round(context: Context, format: Format, value: Float): Float {
  if (value.kind !== "finite") return value;
  const unbounded = roundToUnit(value, magnitude(value) - format.precision + 1, context.rounding);
  // x86 decides whether a result is too large or too small after rounding it.
  const size = magnitude(unbounded.value);
  if (size > format.bias) return overflow(context, format, unbounded);
  if (size < 1 - format.bias) return underflow(context, format, value, unbounded);
  return deliver(context, unbounded);
}

function overflow(context: Context, format: Format, unbounded: Rounded): Float {
  context.raised |= Exception.overflow;
  if (context.unmasked & Exception.overflow) return wrap(context, unbounded, -EXPONENT_WRAP);
  const { negative } = unbounded.value;
  const up = context.rounding === Rounding.nearest ||
    directedAwayFromZero(context.rounding, negative);
  const allOnes = (1n << BigInt(format.precision)) - 1n;
  const largest = scaled(negative, allOnes, format.bias - format.precision + 1);
  return deliver(context, {
    value: up ? special("infinity", negative) : largest,
    inexact: true,
    up,
  });
}

function underflow(context: Context, format: Format, exact: Float, unbounded: Rounded): Float {
  if (!(context.masks & Exception.underflow)) {
    context.raised |= Exception.underflow;
    return wrap(context, unbounded, EXPONENT_WRAP);
  }
  const result = context.flushToZero
    ? { value: special("zero", exact.negative), inexact: true, up: false }
    : roundToUnit(exact, 2 - format.bias - format.precision, context.rounding);
  if (result.inexact) context.raised |= Exception.underflow;
  return deliver(context, result);
}

/** Brings an exponent back in range for a trap handler. Only fscale can be too far out for that. */
function wrap(context: Context, rounded: Rounded, by: number): Float {
  const { negative, significand, exponent } = rounded.value;
  const value = scaled(negative, significand, exponent + by);
  const size = magnitude(value);
  const tooLarge = by < 0 && size > EXTENDED.bias;
  const tooSmall = by > 0 && size < 1 - EXTENDED.bias;
  if (!tooLarge && !tooSmall) return deliver(context, { ...rounded, value });
  const limit = special(tooLarge ? "infinity" : "zero", negative);
  return deliver(context, { value: limit, inexact: true, up: tooLarge });
}

export function roundToIntegral(context: Context, value: Float): Float {
  const nan = context.propagate(value);
  if (nan) return nan;
  context.noteDenormals(value);
  return deliver(context, roundToUnit(value, 0, context.rounding));
}

/** Rounds to an integer from `least` to `most`. Anything else is invalid, and gives undefined. */
export function toIntegerWithin(
  context: Context,
  value: Float,
  [least, most]: readonly [bigint, bigint],
  rounding: number,
): bigint | undefined {
  if (value.kind === "zero" || value.kind === "finite") {
    const rounded = roundToUnit(value, 0, rounding);
    const integer = inUnitsOf(rounded.value, 0);
    if (integer >= least && integer <= most) {
      deliver(context, rounded);
      return integer;
    }
  }
  context.invalid();
  return undefined;
}

/** Rounds to a signed integer of `bits` bits. The most negative one stands for "invalid". */
export function toInteger(context: Context, value: Float, bits: number, rounding: number): bigint {
  const least = -1n << BigInt(bits - 1);
  return toIntegerWithin(context, value, [least, ~least], rounding) ?? least;
}
