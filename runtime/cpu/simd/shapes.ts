// Vectors of floats, and tests on their lanes. A test gives all ones in the lanes where it holds.

import { DOUBLE, type Format, SINGLE } from "../float/value.ts";
import type { V128 } from "../wasm/value.ts";
import { both, either, repeated, vector, zeroVector } from "../wasm/vector.ts";

export interface Shape extends Format {
  readonly name: "f32x4" | "f64x2";
}

export const SINGLES: Shape = { ...SINGLE, name: "f32x4" };
export const DOUBLES: Shape = { ...DOUBLE, name: "f64x2" };

/** 2^power in each lane. One past the largest gives infinity. */
export function powerOfTwo(shape: Shape, power: number): V128 {
  return repeated(shape.bytes, BigInt(shape.bias + power) << BigInt(shape.precision - 1));
}

export function isZero(shape: Shape, x: V128): V128 {
  return vector(`${shape.name}.eq`, x, zeroVector());
}

export function isSmallerThan(shape: Shape, x: V128, power: number): V128 {
  return vector(`${shape.name}.lt`, vector(`${shape.name}.abs`, x), powerOfTwo(shape, power));
}

/** Neither a NaN nor a denormal, so that as an operand it raises nothing by itself. */
export function isPlain(shape: Shape, x: V128): V128 {
  const size = vector(`${shape.name}.abs`, x);
  return either(
    vector(`${shape.name}.le`, powerOfTwo(shape, 1 - shape.bias), size),
    isZero(shape, x),
  );
}

/** A result that cannot have overflowed or underflowed. The least normal one can have. */
export function isWellInRange(shape: Shape, x: V128): V128 {
  const size = vector(`${shape.name}.abs`, x);
  const large = vector(`${shape.name}.lt`, powerOfTwo(shape, 1 - shape.bias), size);
  return both(large, isSmallerThan(shape, x, shape.bias + 1));
}
