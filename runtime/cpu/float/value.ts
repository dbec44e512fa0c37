// Floating-point numbers taken apart, and the three formats that x86 packs them into.

export interface Float {
  /** "unsupported" is an extended encoding that lacks its integer bit, such as an unnormal. */
  readonly kind: "zero" | "finite" | "infinity" | "nan" | "unsupported";
  readonly negative: boolean;
  /** A finite value is significand × 2^exponent. A NaN has its fraction here, 63 bits wide. */
  readonly significand: bigint;
  readonly exponent: number;
  /** It was denormal in the format that it came from. */
  readonly denormal: boolean;
}

export interface Format {
  /** Bits of significand, the integer bit included. */
  readonly precision: number;
  readonly bias: number;
  readonly bytes: number;
}

export const SINGLE: Format = { precision: 24, bias: 127, bytes: 4 };
export const DOUBLE: Format = { precision: 53, bias: 1023, bytes: 8 };
export const EXTENDED: Format = { precision: 64, bias: 16383, bytes: 10 };

export const QUIET_BIT = 1n << 62n;

export function special(kind: Float["kind"], negative: boolean, significand = 0n): Float {
  return { kind, negative, significand, exponent: 0, denormal: false };
}

/** significand × 2^exponent, which may be zero. */
export function scaled(negative: boolean, significand: bigint, exponent: number): Float {
  if (significand === 0n) return special("zero", negative);
  return { kind: "finite", negative, significand, exponent, denormal: false };
}

export function fromInteger(integer: bigint, exponent = 0): Float {
  return scaled(integer < 0n, integer < 0n ? -integer : integer, exponent);
}

export const ONE: Float = fromInteger(1n);
/** The result of an invalid operation. */
export const INDEFINITE: Float = special("nan", true, QUIET_BIT);

export function withSign(value: Float, negative: boolean): Float {
  return { ...value, negative };
}

/** A NaN changes sign too, so operations deal with NaNs first. */
export function negate(value: Float): Float {
  return withSign(value, !value.negative);
}

export function isSignaling(value: Float): boolean {
  return value.kind === "nan" && (value.significand & QUIET_BIT) === 0n;
}

export function isNumber(value: Float): boolean {
  return value.kind !== "nan" && value.kind !== "unsupported";
}

export function bitLength(positive: bigint): number {
  // An exact sum of distant values has thousands of bits.
  if (positive > 0xffff_ffff_ffff_ffffn) {
    const shift = positive >> 8192n ? 8192 : positive >> 512n ? 512 : 64;
    return shift + bitLength(positive >> BigInt(shift));
  }
  const high = Number(positive >> 32n);
  return high ? 64 - Math.clz32(high) : 32 - Math.clz32(Number(positive));
}

/** The power of two of a finite value's leading bit. */
export function magnitude(value: Float): number {
  return value.exponent + bitLength(value.significand) - 1;
}

/** A finite value or zero as a signed count of 2^exponent, rounded toward zero. */
export function inUnitsOf(value: Float, exponent: number): bigint {
  const count = value.significand << BigInt(value.exponent - exponent);
  return value.negative ? -count : count;
}

/** Only the extended format stores its integer bit. */
function storedBits(format: Format): number {
  return format.bytes === EXTENDED.bytes ? 64 : format.precision - 1;
}

export function decode(format: Format, bits: bigint): Float {
  const stored = storedBits(format);
  const top = Number(bits >> BigInt(stored));
  const allOnes = 2 * format.bias + 1;
  const negative = top > allOnes;
  const biased = top & allOnes;
  const integerBit = 1n << BigInt(format.precision - 1);
  let significand = BigInt.asUintN(stored, bits);
  const exponent = Math.max(biased, 1) - format.bias - format.precision + 1;
  if (biased === 0) {
    if (significand === 0n) return special("zero", negative);
    return { kind: "finite", negative, significand, exponent, denormal: true };
  }
  if (stored < format.precision) significand |= integerBit;
  if (significand < integerBit) return special("unsupported", negative);
  if (biased !== allOnes) return scaled(negative, significand, exponent);
  if (significand === integerBit) return special("infinity", negative);
  return special("nan", negative, (significand - integerBit) << BigInt(64 - format.precision));
}

/** Packs a value that has been rounded to fit. */
export function encode(format: Format, value: Float): bigint {
  const stored = storedBits(format);
  const allOnes = 2 * format.bias + 1;
  let biased = 0;
  let significand = 0n;
  if (value.kind === "finite") {
    biased = Math.max(magnitude(value) + format.bias, 0);
    const unit = Math.max(biased, 1) - format.bias - format.precision + 1;
    significand = value.significand << BigInt(value.exponent - unit);
  } else if (value.kind !== "zero") {
    biased = allOnes;
    significand = (1n << 63n | value.significand) >> BigInt(64 - format.precision);
  }
  const top = value.negative ? biased + allOnes + 1 : biased;
  return BigInt(top) << BigInt(stored) | BigInt.asUintN(stored, significand);
}
