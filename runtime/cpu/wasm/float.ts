/** The few scalar floating-point instructions of WebAssembly that the CPU uses. */

import { type F64, type I64, operation } from "./value.ts";

const F64_SQRT = 0x9f;
const F64_MUL = 0xa2;
const F64_CONVERT_I64_U = 0xba;
const I64_TRUNC_SAT_F64_U = [0xfc, 0x07];

export function unsignedToDouble(value: I64): F64 {
  return operation("f64", F64_CONVERT_I64_U, value);
}

/** Rounds toward zero, and saturates. */
export function doubleToUnsigned(value: F64): I64 {
  return operation("i64", I64_TRUNC_SAT_F64_U, value);
}

export function doubleRoot(value: F64): F64 {
  return operation("f64", F64_SQRT, value);
}

export function doubleProduct(a: F64, b: F64): F64 {
  return operation("f64", F64_MUL, a, b);
}
