/** WebAssembly's 128-bit vector instructions, by their names in its specification. */

import {
  ANY_ALIGNMENT,
  type I32,
  type I64,
  load,
  operation,
  type V128,
  type Value,
} from "./value.ts";

const VECTOR_OPCODES = {
  "v128.not": 0x4d,
  "v128.and": 0x4e,
  "v128.andnot": 0x4f,
  "v128.or": 0x50,
  "v128.xor": 0x51,
  "v128.bitselect": 0x52,
  "i8x16.eq": 0x23,
  "i8x16.gt_s": 0x27,
  "i8x16.narrow_i16x8_s": 0x65,
  "i8x16.narrow_i16x8_u": 0x66,
  "i8x16.add": 0x6e,
  "i8x16.add_sat_s": 0x6f,
  "i8x16.add_sat_u": 0x70,
  "i8x16.sub": 0x71,
  "i8x16.sub_sat_s": 0x72,
  "i8x16.sub_sat_u": 0x73,
  "i8x16.min_u": 0x77,
  "i8x16.max_u": 0x79,
  "i8x16.avgr_u": 0x7b,
  "i16x8.eq": 0x2d,
  "i16x8.gt_s": 0x31,
  "i16x8.extadd_pairwise_i8x16_u": 0x7d,
  "i16x8.narrow_i32x4_s": 0x85,
  "i16x8.shl": 0x8b,
  "i16x8.shr_s": 0x8c,
  "i16x8.shr_u": 0x8d,
  "i16x8.add": 0x8e,
  "i16x8.add_sat_s": 0x8f,
  "i16x8.add_sat_u": 0x90,
  "i16x8.sub": 0x91,
  "i16x8.sub_sat_s": 0x92,
  "i16x8.sub_sat_u": 0x93,
  "i16x8.mul": 0x95,
  "i16x8.min_s": 0x96,
  "i16x8.max_s": 0x98,
  "i16x8.avgr_u": 0x9b,
  "i32x4.eq": 0x37,
  "i32x4.gt_s": 0x3b,
  "i32x4.extadd_pairwise_i16x8_u": 0x7f,
  "i32x4.shl": 0xab,
  "i32x4.shr_s": 0xac,
  "i32x4.shr_u": 0xad,
  "i32x4.add": 0xae,
  "i32x4.sub": 0xb1,
  "i32x4.dot_i16x8_s": 0xba,
  "i32x4.extmul_low_i16x8_s": 0xbc,
  "i32x4.extmul_high_i16x8_s": 0xbd,
  "i32x4.extmul_low_i16x8_u": 0xbe,
  "i32x4.extmul_high_i16x8_u": 0xbf,
  "i32x4.trunc_sat_f32x4_s": 0xf8,
  "i32x4.trunc_sat_f64x2_s_zero": 0xfc,
  "i64x2.shl": 0xcb,
  "i64x2.shr_u": 0xcd,
  "i64x2.add": 0xce,
  "i64x2.sub": 0xd1,
  "i64x2.extmul_low_i32x4_u": 0xde,
  "f32x4.eq": 0x41,
  "f32x4.lt": 0x43,
  "f32x4.le": 0x45,
  "f32x4.demote_f64x2_zero": 0x5e,
  "f32x4.trunc": 0x69,
  "f32x4.nearest": 0x6a,
  "f32x4.abs": 0xe0,
  "f32x4.neg": 0xe1,
  "f32x4.sqrt": 0xe3,
  "f32x4.add": 0xe4,
  "f32x4.sub": 0xe5,
  "f32x4.mul": 0xe6,
  "f32x4.div": 0xe7,
  "f32x4.pmin": 0xea,
  "f32x4.pmax": 0xeb,
  "f32x4.convert_i32x4_s": 0xfa,
  "f64x2.eq": 0x47,
  "f64x2.lt": 0x49,
  "f64x2.le": 0x4b,
  "f64x2.promote_low_f32x4": 0x5f,
  "f64x2.trunc": 0x7a,
  "f64x2.nearest": 0x94,
  "f64x2.abs": 0xec,
  "f64x2.neg": 0xed,
  "f64x2.sqrt": 0xef,
  "f64x2.add": 0xf0,
  "f64x2.sub": 0xf1,
  "f64x2.mul": 0xf2,
  "f64x2.div": 0xf3,
  "f64x2.pmin": 0xf6,
  "f64x2.pmax": 0xf7,
  "f64x2.convert_low_i32x4_s": 0xfe,
} as const;

export type VectorOpcode = keyof typeof VECTOR_OPCODES;

export const VECTOR_BYTES = 16;

const PREFIX = 0xfd;
const CONST = 0x0c;
const SHUFFLE = 0x0d;
const I32X4_ALL_TRUE = 0xa3;
/** By the width of a lane in bytes. Each `replace_lane` comes right after its `extract_lane`. */
const EXTRACT_LANE = { 2: 0x19, 4: 0x1b, 8: 0x1d } as const;
const LOAD_LOW = { 4: 0x5c, 8: 0x5d } as const;
const BITMASK = { 1: 0x64, 4: 0xa4, 8: 0xc4 } as const;

function encoded(opcode: number, immediates: readonly number[] = []): number[] {
  return [PREFIX, ...(opcode < 0x80 ? [opcode] : [opcode, 1]), ...immediates];
}

export function vector(name: VectorOpcode, ...operands: Value[]): V128 {
  return operation("v128", encoded(VECTOR_OPCODES[name]), ...operands);
}

/** A constant with `bits` in each lane of `width` bytes. */
export function repeated(width: number, bits: bigint): V128 {
  const byte = (_: unknown, at: number): number => Number(bits >> BigInt(at % width * 8) & 0xffn);
  return operation("v128", encoded(CONST, Array.from({ length: VECTOR_BYTES }, byte)));
}

export function zeroVector(): V128 {
  return repeated(1, 0n);
}

/** Fills each lane of `width` bytes from the one that `pick` names. Those of `b` follow `a`'s. */
export function shuffle(width: number, a: V128, b: V128, pick: (lane: number) => number): V128 {
  const byte = (_: unknown, at: number): number =>
    pick(Math.floor(at / width)) * width + at % width;
  return operation("v128", encoded(SHUFFLE, Array.from({ length: VECTOR_BYTES }, byte)), a, b);
}

/** A load that happens where its value is used. What it does not fill is zero. */
export function peekLow(bytes: 4 | 8, address: I32, offset: number): V128 {
  return load("v128", encoded(LOAD_LOW[bytes], [ANY_ALIGNMENT]), address, offset);
}

export function extractLane(width: 2 | 4, from: V128, lane: number): I32 {
  return operation("i32", encoded(EXTRACT_LANE[width], [lane]), from);
}

export function extractLane64(from: V128, lane: number): I64 {
  return operation("i64", encoded(EXTRACT_LANE[8], [lane]), from);
}

export function replaceLane(width: 2 | 4 | 8, within: V128, lane: number, value: I32 | I64): V128 {
  return operation("v128", encoded(EXTRACT_LANE[width] + 1, [lane]), within, value);
}

/** The top bit of each lane. */
export function signBits(width: 1 | 4 | 8, of: V128): I32 {
  return operation("i32", encoded(BITMASK[width]), of);
}

/** Whether a comparison held in every lane. */
export function allLanes(mask: V128): I32 {
  return operation("i32", encoded(I32X4_ALL_TRUE), mask);
}

export function both(...masks: V128[]): V128 {
  return masks.reduce((all, mask) => vector("v128.and", all, mask));
}

export function either(...masks: V128[]): V128 {
  return masks.reduce((all, mask) => vector("v128.or", all, mask));
}
