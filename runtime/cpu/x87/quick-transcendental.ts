// The transcendental functions on the quick path. They are worked out to about 80 bits, and given
// up on when that cannot tell which way to round, so the result is always that of the exact path.

import { quotient } from "../float/arithmetic.ts";
import { LN_2, LOG2_E, PI, timesPowerOfTwo } from "../float/series.ts";
import { HALF_PI_66 } from "../float/transcendental.ts";
import { DOUBLE, EXTENDED, fromInteger, ONE } from "../float/value.ts";
import {
  bitsOf,
  f64,
  fromBits,
  isLess,
  nearest,
  over,
  plus,
  times,
  toDouble,
  toWhole,
} from "../wasm/float.ts";
import { type F64, type I32, i32, i64 } from "../wasm/value.ts";
import { constant, opposite, type Pair, Pairs, peel, single } from "./pairs.ts";
import { INTEGER_BIT, type Parts, type QuickFpu } from "./quick-fpu.ts";
import { roundOff } from "./quick-round.ts";

/** Operands within this many powers of two of 1 keep every step clear of a double's limits. */
const POWER_LIMIT = 200;
const SPARE_BITS = EXTENDED.precision - DOUBLE.precision;
const FRACTION_BITS = DOUBLE.precision - 1;
/** How far off a result may be, in 2^-64 of its last place. */
const DOUBT = 1n << 52n;

/** A series ends at terms this small, and needs pairs for terms that a double cannot get as close. */
const NEGLIGIBLE = 2 ** -82;
const NEEDS_A_PAIR = NEGLIGIBLE * 2 ** FRACTION_BITS;

function powerOfTwo(power: I32, negative: I32 = i32(0)): F64 {
  return fromBits(negative.shl(SPARE_BITS).or(power.add(DOUBLE.bias)).widen().shl(FRACTION_BITS));
}

/** Gives up unless the value is less than 2^`below` in size. That includes giving up on zero. */
function toPair(q: QuickFpu, value: Parts, below = POWER_LIMIT): Pair {
  const power = q.f.let(value.exponent.sub(EXTENDED.bias));
  q.giveUpIf(power.add(POWER_LIMIT).ge(POWER_LIMIT + below));
  const unit = q.f.let(powerOfTwo(power.sub(FRACTION_BITS), value.negative));
  const high = toDouble(value.significand.shr(SPARE_BITS), "signed");
  const low = toDouble(value.significand.and(2 ** SPARE_BITS - 1), "signed");
  return new Pairs(q.f).join(times(high, unit), times(times(low, f64(2 ** -SPARE_BITS)), unit));
}

function rounded(q: QuickFpu, { high, low }: Pair): Parts {
  const { f } = q;
  const bits = f.let(bitsOf(high));
  const negative = f.let(bits.ltS(0));
  const power = f.let(bits.shl(1).shr(DOUBLE.precision).low().sub(DOUBLE.bias));
  // The low half, as a signed number of 2^-32 of the result's last place.
  const rest = f.let(toWhole(times(low, powerOfTwo(i32(63 + 32).sub(power), negative)), "signed"));
  const significand = f.let(bits.shl(SPARE_BITS).or(INTEGER_BIT).add(rest.shrS(32)));
  const beyond = f.let(rest.shl(32));
  const nearBoundary = beyond.add(DOUBT).shl(1).lt(4n * DOUBT);
  q.giveUpIf(nearBoundary.or(significand.geS(0)).or(power.eq(-DOUBLE.bias)));
  const exponent = power.add(EXTENDED.bias);
  return roundOff(q, { negative, exponent, high: significand, low: beyond }, i64(0));
}

/** The sum of xⁿ / divisor(n), for x within ±`bound`. */
function series(p: Pairs, x: Pair, bound: number, divisor: (n: number) => bigint): Pair {
  const size = (n: number): number => bound ** n / Number(divisor(n));
  const coefficient = (n: number): Pair => constant(quotient(ONE, fromInteger(divisor(n))));
  const small = (n: number): F64 =>
    size(n + 1) < NEGLIGIBLE
      ? coefficient(n).high
      : plus(coefficient(n).high, times(x.high, small(n + 1)));
  const from = (n: number): Pair =>
    size(n) < NEEDS_A_PAIR
      ? single(p.f.let(small(n)))
      : p.add(coefficient(n), p.multiply(x, from(n + 1)));
  return from(0);
}

function factorial(n: number): bigint {
  return n === 0 ? 1n : BigInt(n) * factorial(n - 1);
}

function odd(n: number): bigint {
  return BigInt(2 * n + 1);
}

export function quickExp2m1(q: QuickFpu, x: Parts): Parts {
  const p = new Pairs(q.f);
  const natural = p.multiply(toPair(q, x, 0), constant(LN_2));
  return rounded(q, p.multiply(natural, series(p, natural, Math.LN2, (n) => factorial(n + 1))));
}

/** log₂(1 + x), for x from −1/3 to 1/2. */
function logarithmNearOne(p: Pairs, x: Pair): Pair {
  const ratio = p.divide(x, p.add(single(f64(2)), x));
  const halfNatural = p.multiply(ratio, series(p, p.multiply(ratio, ratio), 1 / 25, odd));
  return p.multiply(halfNatural, constant(timesPowerOfTwo(LOG2_E, 1)));
}

export function quickYLog2(q: QuickFpu, y: Parts, x: Parts): Parts {
  const p = new Pairs(q.f);
  q.giveUpIf(x.negative.or(x.exponent.isZero()));
  // The factor that is left lies from 3/4 to 3/2.
  const halved = q.f.let(x.significand.bit(62).low());
  const factor = toPair(q, { ...x, exponent: i32(EXTENDED.bias).sub(halved) });
  const power = toDouble(x.exponent.sub(EXTENDED.bias).add(halved).widenS(), "signed");
  const fraction = logarithmNearOne(p, p.subtract(factor, single(f64(1))));
  return rounded(q, p.multiply(toPair(q, y), p.add(single(q.f.let(power)), fraction)));
}

export function quickYLog2p1(q: QuickFpu, y: Parts, x: Parts): Parts {
  const p = new Pairs(q.f);
  const near = toPair(q, x, -1);
  q.giveUpIf(isLess(near.high, f64(-1 / 3)));
  return rounded(q, p.multiply(toPair(q, y), logarithmNearOne(p, near)));
}

/** Half of the 66 bits of π, times a count of quarter turns this wide, still fits in a double. */
const TURN_BITS = 20;

function sineAndCosine(q: QuickFpu, angle: Parts): [Pair, Pair] {
  const { f } = q;
  const p = new Pairs(f);
  const x = toPair(q, angle, TURN_BITS);
  const [first, remaining] = peel(HALF_PI_66, 33);
  const turns = f.let(nearest(over(x.high, f64(Math.PI / 2))));
  const rest = [first, peel(remaining)[0]]
    .reduce((left, part) => p.subtract(left, single(f.let(times(turns, f64(part))))), x);
  const square = opposite(p.multiply(rest, rest));
  // Half-way between two quarter turns, doubles cannot tell which is nearer.
  const bound = (Math.PI / 4 - 2 ** -TURN_BITS) ** 2;
  q.giveUpIf(isLess(square.high, f64(-bound)));
  const sine = p.multiply(rest, series(p, square, bound, (n) => factorial(2 * n + 1)));
  const cosine = series(p, square, bound, (n) => factorial(2 * n));
  const turned = (quarters: I32): Pair => {
    const value = p.choose(quarters.and(1), cosine, sine);
    return p.choose(quarters.and(2), opposite(value), value);
  };
  const quarters = f.let(toWhole(turns, "signed").low());
  return [turned(quarters), turned(quarters.add(1))];
}

export function quickSin(q: QuickFpu, x: Parts): Parts[] {
  return [rounded(q, sineAndCosine(q, x)[0])];
}

export function quickCos(q: QuickFpu, x: Parts): Parts[] {
  return [rounded(q, sineAndCosine(q, x)[1])];
}

export function quickSinAndCos(q: QuickFpu, x: Parts): Parts[] {
  return sineAndCosine(q, x).map((value) => rounded(q, value));
}

export function quickTanAndOne(q: QuickFpu, x: Parts): Parts[] {
  const one = { negative: i32(0), exponent: i32(EXTENDED.bias), significand: i64(INTEGER_BIT) };
  return [rounded(q, new Pairs(q.f).divide(...sineAndCosine(q, x))), one];
}

export function quickAtan2(q: QuickFpu, y: Parts, x: Parts): Parts {
  const { f } = q;
  const p = new Pairs(f);
  const [rise, run] = [y, x].map((value) => toPair(q, { ...value, negative: i32(0) }));
  const turnedBy = (power: number): Pair => constant(timesPowerOfTwo(PI, power));
  const steep = f.let(isLess(run.high, rise.high));
  const [short, long] = [p.choose(steep, run, rise), p.choose(steep, rise, run)];
  // Measured from the axis or from the diagonal, whichever is nearer, a slope is within √2 − 1.
  const bound = Math.SQRT2 - 1;
  const diagonal = f.let(isLess(times(long.high, f64(bound)), short.high));
  const slope = p.divide(
    p.choose(diagonal, p.subtract(short, long), short),
    p.choose(diagonal, p.add(short, long), long),
  );
  let angle = p.multiply(slope, series(p, opposite(p.multiply(slope, slope)), bound ** 2, odd));
  angle = p.choose(diagonal, p.add(turnedBy(-2), angle), angle);
  angle = p.choose(steep, p.subtract(turnedBy(-1), angle), angle);
  angle = p.choose(x.negative, p.subtract(turnedBy(0), angle), angle);
  return rounded(q, p.choose(y.negative, opposite(angle), angle));
}
