/** WebAssembly's instructions on one double. */

import { type F64, type I32, type I64, operation } from "./value.ts";

const F64_CONST = 0x44;
const F64_LT = 0x63;
const F64_CONVERT_I64_S = 0xb9;
const F64_CONVERT_I64_U = 0xba;
const I64_REINTERPRET_F64 = 0xbd;
const F64_REINTERPRET_I64 = 0xbf;
const I64_TRUNC_SAT_F64_S = [0xfc, 0x06];
const I64_TRUNC_SAT_F64_U = [0xfc, 0x07];

export function f64(value: number): F64 {
  const bytes = new Uint8Array(8);
  new DataView(bytes.buffer).setFloat64(0, value, true);
  return operation("f64", [F64_CONST, ...bytes]);
}

function unary(code: number): (a: F64) => F64 {
  return (a) => operation("f64", code, a);
}

function binary(code: number): (a: F64, b: F64) => F64 {
  return (a, b) => operation("f64", code, a, b);
}

export const negated = unary(0x9a);
export const nearest = unary(0x9e);
export const root = unary(0x9f);
export const plus = binary(0xa0);
export const minus = binary(0xa1);
export const times = binary(0xa2);
export const over = binary(0xa3);

export function isLess(a: F64, b: F64): I32 {
  return operation("i32", F64_LT, a, b);
}

export function toDouble(value: I64, sign: "signed" | "unsigned"): F64 {
  return operation("f64", sign === "signed" ? F64_CONVERT_I64_S : F64_CONVERT_I64_U, value);
}

/** Rounds toward zero, and saturates. */
export function toWhole(value: F64, sign: "signed" | "unsigned"): I64 {
  return operation("i64", sign === "signed" ? I64_TRUNC_SAT_F64_S : I64_TRUNC_SAT_F64_U, value);
}

export function bitsOf(value: F64): I64 {
  return operation("i64", I64_REINTERPRET_F64, value);
}

export function fromBits(bits: I64): F64 {
  return operation("f64", F64_REINTERPRET_I64, bits);
}
