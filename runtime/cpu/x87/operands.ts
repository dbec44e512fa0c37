// The kinds of operand that x87 instructions read and write, each for both paths.

import { round, toInteger, toIntegerWithin } from "../float/round.ts";
import {
  decode,
  DOUBLE,
  encode,
  EXTENDED,
  type Float,
  type Format,
  fromInteger,
  INDEFINITE,
  scaled,
  SINGLE,
  special,
} from "../float/value.ts";
import { intCell, peek } from "../wasm/function.ts";
import { i32, type I64, i64, select } from "../wasm/value.ts";
import type { Fpu } from "./fpu.ts";
import { INTEGER_BIT, type Parts, type QuickFpu, TOP_EXPONENT } from "./quick-fpu.ts";
import { fromWhole, roundOff, roundToWhole, unrounded } from "./quick-round.ts";

export interface Source {
  /** Its size, if it is in memory. */
  readonly bytes?: number;
  read(fpu: Fpu): Float;
  readQuickly(q: QuickFpu, mayBeInfinite?: boolean): Parts;
}

/** A way for a number to lie in memory. */
export interface MemoryFormat extends Source {
  readonly bytes: number;
  /** Rounds ST(0) to it. */
  pack(fpu: Fpu): bigint;
  packQuickly(q: QuickFpu): I64;
}

export const ST_I: Source = {
  read: (fpu) => fpu.value(fpu.operand),
  readQuickly: (q, mayBeInfinite) => q.value(q.operand, mayBeInfinite),
};

export const ZERO: Source = {
  read: () => special("zero", false),
  readQuickly: () => ({ negative: i32(0), exponent: i32(0), significand: i64(0) }),
};

function real(format: Format): MemoryFormat {
  const { bytes, precision } = format;
  const signShift = 8 * bytes - 1;
  const topExponent = 2 * format.bias + 1;
  const rebias = EXTENDED.bias - format.bias;
  return {
    bytes,
    read: (fpu) => decode(format, fpu.readOperand(bytes)),
    readQuickly(q, mayBeInfinite) {
      const { f } = q;
      const bits = bytes === 8 ? f.load("i64", q.operand) : f.load("i32", q.operand).widen();
      const biased = f.let(bits.shr(precision - 1).low().and(topExponent));
      const exponent = f.variable(biased.add(rebias));
      const significand = f.variable(bits.shl(64 - precision).or(INTEGER_BIT));
      f.if(biased.sub(1).ge(topExponent - 1), () => {
        q.giveUpIf(significand.value.ne(INTEGER_BIT).or(mayBeInfinite ? 0 : biased));
        exponent.set(select(biased, TOP_EXPONENT, 0));
        significand.set(select(biased, significand.value, i64(0)));
      });
      const negative = bits.shr(signShift).low();
      return { negative, exponent: exponent.value, significand: significand.value };
    },
    pack(fpu) {
      const value = fpu.value(0);
      return encode(format, fpu.context.propagate(value) ?? round(fpu.context, format, value));
    },
    packQuickly(q) {
      const value = q.value(0, true);
      const significand = q.f.variable(value.significand);
      const biased = q.f.variable(value.exponent.sub(rebias));
      q.clearC1();
      // Compiled code mostly stores what it has just loaded, which needs no rounding.
      q.f.if(value.significand.shl(precision).ne(0), () => {
        const rounded = roundOff(q, unrounded(value), i64(64 - precision));
        significand.set(rounded.significand);
        biased.set(rounded.exponent.sub(rebias));
      });
      q.f.if(biased.value.sub(1).ge(topExponent - 1), () => {
        q.giveUpIf(value.exponent.sub(1).lt(TOP_EXPONENT - 1));
        biased.set(value.exponent.and(topExponent));
      });
      const fraction = significand.value.shl(1).shr(65 - precision);
      const sign = value.negative.widen().shl(signShift);
      return sign.or(biased.value.widen().shl(precision - 1)).or(fraction);
    },
  };
}

function integer(bytes: number): MemoryFormat {
  const bits = 8 * bytes;
  return {
    bytes,
    read: (fpu) => fromInteger(BigInt.asIntN(bits, fpu.readOperand(bytes))),
    readQuickly({ f, operand }) {
      const whole = f.let(
        bytes === 8
          ? peek("i64", operand)
          : peek(intCell(bytes), operand).signExtend(bytes).widenS(),
      );
      const negative = whole.ltS(0);
      return fromWhole(f, negative, select(negative, whole.negate(), whole));
    },
    pack: (fpu) => toInteger(fpu.context, fpu.value(0), bits, fpu.context.rounding),
    packQuickly(q) {
      const value = q.value(0);
      const size = roundToWhole(q, value);
      q.giveUpIf(size.ge(value.negative.widen().add(1n << BigInt(bits - 1))));
      return select(value.negative, size.negate(), size);
    },
  };
}

export const REAL_32 = real(SINGLE);
export const REAL_64 = real(DOUBLE);
export const INTEGER_16 = integer(2);
export const INTEGER_32 = integer(4);
export const INTEGER_64 = integer(8);

const DECIMAL_DIGITS = 18;
const DECIMAL_SIGN = 1n << 79n;
const LARGEST_DECIMAL = 10n ** BigInt(DECIMAL_DIGITS) - 1n;

/** Packed BCD. A digit above 9 counts at its face value, as on hardware. */
export function readDecimal(fpu: Fpu): Float {
  const bits = fpu.readOperand(EXTENDED.bytes);
  let size = 0n;
  for (let at = DECIMAL_DIGITS - 1; at >= 0; at--) {
    size = 10n * size + (bits >> BigInt(4 * at) & 15n);
  }
  return scaled(bits >= DECIMAL_SIGN, size, 0);
}

export function packDecimal(fpu: Fpu): bigint {
  const { context } = fpu;
  const value = fpu.value(0);
  const range = [-LARGEST_DECIMAL, LARGEST_DECIMAL] as const;
  const whole = toIntegerWithin(context, value, range, context.rounding);
  if (whole === undefined) return encode(EXTENDED, INDEFINITE);
  return value.negative ? DECIMAL_SIGN | BigInt(`0x${-whole}`) : BigInt(`0x${whole}`);
}
