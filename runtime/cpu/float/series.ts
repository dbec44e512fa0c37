// Elementary functions of finite values, to about 120 bits. Each is its argument times a series
// that stays near 1, so the series can be summed in fixed point however small the argument is.

import { product, quotient, sum } from "./arithmetic.ts";
import { type Float, fromInteger, inUnitsOf, magnitude, negate, ONE, scaled } from "./value.ts";

const FRACTION_BITS = 128;
const LEAST_POWER = 8 - FRACTION_BITS;
const POINT = BigInt(FRACTION_BITS);
const FIXED_ONE = 1n << POINT;

export const PI: Float = scaled(false, 0xc90fdaa2_2168c234_c4c6628b_80dc1cd1n, -126);
export const LN_2: Float = scaled(false, 0xb17217f7_d1cf79ab_c9e3b398_03f2f6afn, -128);
export const LOG2_E: Float = scaled(false, 0xb8aa3b29_5c17f0bb_be87fed0_691d3e89n, -127);
export const LOG2_10: Float = scaled(false, 0xd49a784b_cd1b8afe_492bf6ff_4dafdb4dn, -126);
export const LOG10_2: Float = scaled(false, 0x9a209a84_fbcff798_8f8959ac_0b7c9178n, -129);

export function timesPowerOfTwo(x: Float, power: number): Float {
  return scaled(x.negative, x.significand, x.exponent + power);
}

/** However small x is, it stays large enough to tell directed rounding which way to go. */
function toFixed(x: Float): bigint {
  const vanishes = x.kind === "finite" && magnitude(x) < LEAST_POWER;
  return inUnitsOf(vanishes ? scaled(x.negative, 1n, LEAST_POWER) : x, -FRACTION_BITS);
}

/** 1 + x/divisor(1) + x²/(divisor(1)·divisor(2)) + … */
function factorialSeries(x: Float, divisor: (n: number) => number): Float {
  const fixed = toFixed(x);
  let total = 0n;
  for (let n = 1, term = FIXED_ONE; term !== 0n; n++) {
    total += term;
    term = (term * fixed >> POINT) / BigInt(divisor(n));
  }
  return fromInteger(total, -FRACTION_BITS);
}

/** 1 + x/3 + x²/5 + …, for x well inside ±1. */
function oddSeries(x: Float): Float {
  const fixed = toFixed(x);
  let total = 0n;
  for (let divisor = 1n, power = FIXED_ONE; power > 1n || power < -1n; divisor += 2n) {
    total += power / divisor;
    power = power * fixed >> POINT;
  }
  return fromInteger(total, -FRACTION_BITS);
}

/** For x within ±1. */
export function sine(x: Float): Float {
  return product(x, factorialSeries(negate(product(x, x)), (n) => 2 * n * (2 * n + 1)));
}

/** For x within ±1. */
export function cosine(x: Float): Float {
  return factorialSeries(negate(product(x, x)), (n) => 2 * n * (2 * n - 1));
}

/** e^x − 1, for x within ±1. */
export function exponentialMinusOne(x: Float): Float {
  return product(x, factorialSeries(x, (n) => n + 1));
}

/** For positive x. Exact for a power of two. */
export function binaryLogarithm(x: Float): Float {
  // Taking the power of two from 1.5x leaves a factor between 2/3 and 4/3.
  const power = magnitude(product(x, scaled(false, 3n, -1)));
  const factor = timesPowerOfTwo(x, -power);
  const ratio = quotient(sum(factor, negate(ONE)), sum(factor, ONE));
  const natural = timesPowerOfTwo(product(ratio, oddSeries(product(ratio, ratio))), 1);
  return sum(fromInteger(BigInt(power)), product(natural, LOG2_E));
}

/** The angle of the point (x, y), both positive. */
export function angle(y: Float, x: Float): Float {
  const excess = sum(y, negate(x));
  if (excess.kind === "finite" && !excess.negative) {
    return sum(timesPowerOfTwo(PI, -1), negate(angle(x, y)));
  }
  const slope = quotient(y, x);
  if (magnitude(slope) < -1) return arctangent(slope);
  // Measured from the diagonal, a slope above 1/2 becomes one within 1/3.
  return sum(timesPowerOfTwo(PI, -2), arctangent(quotient(excess, sum(y, x))));
}

function arctangent(x: Float): Float {
  return product(x, oddSeries(negate(product(x, x))));
}
