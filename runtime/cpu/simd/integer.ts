// Arithmetic, logic, shifts and packing on vectors of integers, in MMX and SSE2.

import type { Opcode } from "../opcode.ts";
import { type I32, select, type V128 } from "../wasm/value.ts";
import {
  either,
  extractLane64,
  repeated,
  shuffle,
  vector,
  VECTOR_BYTES,
  type VectorOpcode,
  zeroVector,
} from "../wasm/vector.ts";
import { interleave } from "./lanes.ts";
import {
  type Combine,
  combining,
  inBothBanks,
  MMX,
  selector,
  simd,
  WITH_SELECTOR,
  XMM,
} from "./registers.ts";

/** Instructions that WebAssembly has as they are. */
const DIRECT: readonly [opcode: string, name: string, VectorOpcode][] = [
  ["FC", "paddb", "i8x16.add"],
  ["FD", "paddw", "i16x8.add"],
  ["FE", "paddd", "i32x4.add"],
  ["D4", "paddq", "i64x2.add"],
  ["EC", "paddsb", "i8x16.add_sat_s"],
  ["ED", "paddsw", "i16x8.add_sat_s"],
  ["DC", "paddusb", "i8x16.add_sat_u"],
  ["DD", "paddusw", "i16x8.add_sat_u"],
  ["F8", "psubb", "i8x16.sub"],
  ["F9", "psubw", "i16x8.sub"],
  ["FA", "psubd", "i32x4.sub"],
  ["FB", "psubq", "i64x2.sub"],
  ["E8", "psubsb", "i8x16.sub_sat_s"],
  ["E9", "psubsw", "i16x8.sub_sat_s"],
  ["D8", "psubusb", "i8x16.sub_sat_u"],
  ["D9", "psubusw", "i16x8.sub_sat_u"],
  ["D5", "pmullw", "i16x8.mul"],
  ["F5", "pmaddwd", "i32x4.dot_i16x8_s"],
  ["E0", "pavgb", "i8x16.avgr_u"],
  ["E3", "pavgw", "i16x8.avgr_u"],
  ["DA", "pminub", "i8x16.min_u"],
  ["DE", "pmaxub", "i8x16.max_u"],
  ["EA", "pminsw", "i16x8.min_s"],
  ["EE", "pmaxsw", "i16x8.max_s"],
  ["74", "pcmpeqb", "i8x16.eq"],
  ["75", "pcmpeqw", "i16x8.eq"],
  ["76", "pcmpeqd", "i32x4.eq"],
  ["64", "pcmpgtb", "i8x16.gt_s"],
  ["65", "pcmpgtw", "i16x8.gt_s"],
  ["66", "pcmpgtd", "i32x4.gt_s"],
];

function lanewise(opcode: string, name: string, combine: Combine): Opcode[] {
  return inBothBanks(`${opcode} /r`, (encoding, bank) => combining(encoding, name, bank, combine));
}

/** Logic has a second and a third opcode, for vectors of floats. */
function logic(opcode: string, floatOpcode: string, name: string, combine: Combine): Opcode[] {
  return [
    ...lanewise(opcode, `p${name}`, combine),
    combining(`NP 0F ${floatOpcode} /r`, `${name}ps`, XMM, combine),
    combining(`66 0F ${floatOpcode} /r`, `${name}pd`, XMM, combine),
  ];
}

function highProducts(sign: "s" | "u"): Combine {
  return (a, b) => {
    const low = vector(`i32x4.extmul_low_i16x8_${sign}`, a, b);
    const high = vector(`i32x4.extmul_high_i16x8_${sign}`, a, b);
    return shuffle(2, low, high, (lane) => 2 * lane + 1);
  };
}

function wideProducts(a: V128, b: V128): V128 {
  const even = (of: V128): V128 => shuffle(4, of, of, (lane) => 2 * lane & 3);
  return vector("i64x2.extmul_low_i32x4_u", even(a), even(b));
}

const sumOfDifferences: Combine = (a, b, { f }) => {
  const distances = either(vector("i8x16.sub_sat_u", a, b), vector("i8x16.sub_sat_u", b, a));
  const pairs = vector("i16x8.extadd_pairwise_i8x16_u", distances);
  const fours = f.let(vector("i32x4.extadd_pairwise_i16x8_u", pairs));
  const shifted = shuffle(4, fours, fours, (lane) => lane ^ 1);
  return vector("v128.and", vector("i32x4.add", fours, shifted), repeated(8, 0xffffn));
};

function pack(opcode: string, name: string, narrow: VectorOpcode): Opcode[] {
  return [
    combining(`66 0F ${opcode} /r`, name, XMM, (a, b) => vector(narrow, a, b)),
    combining(`NP 0F ${opcode} /r`, name, MMX, (a, b) => {
      return vector(narrow, interleave(8, a, b), zeroVector());
    }),
  ];
}

function unpack(lowOpcode: string, highOpcode: string, suffix: string, width: number): Opcode[] {
  return [
    // With MMX registers, this one reads only the half of its memory operand that it needs.
    ...inBothBanks(`${lowOpcode} /r`, (encoding, bank) => {
      const combine: Combine = (a, b) => interleave(width, a, b);
      return combining(encoding, `punpckl${suffix}`, bank, combine, bank === MMX ? 4 : bank.bytes);
    }),
    ...inBothBanks(`${highOpcode} /r`, (encoding, bank) => {
      const combine: Combine = (a, b) => interleave(width, a, b, bank.bytes / 2);
      return combining(encoding, `punpckh${suffix}`, bank, combine);
    }),
  ];
}

/** A shift by the ModRM operand, and the same by an immediate. */
function shift(opcode: string, byImmediate: string, name: string, how: VectorOpcode): Opcode[] {
  const bits = parseInt(how.slice(1));
  // WebAssembly takes a count modulo the width, where x86 shifts everything out.
  const shifted = (value: V128, count: I32, fits: I32): V128 =>
    how.endsWith("_s")
      ? vector(how, value, select(fits, count, bits - 1))
      : select(fits, vector(how, value, count), zeroVector());
  return [
    ...lanewise(opcode, name, (a, b, { f }) => {
      const count = f.let(extractLane64(b, 0));
      return shifted(a, count.low(), count.lt(bits));
    }),
    ...inBothBanks(`${byImmediate}:r ib`, (encoding, bank) =>
      simd(encoding, name, [bank], (m) => {
        const count = m.immediate.truncate(1);
        bank.set(m, m.rmIndex, shifted(bank.get(m, m.rmIndex), count, count.lt(bits)));
      })),
  ];
}

function byteShift(encoding: string, name: string, direction: 1 | -1): Opcode {
  return simd(encoding, name, [XMM], (m) => {
    const pick = (lane: number): number => {
      const from = lane + direction * selector(m);
      return from >= 0 && from < VECTOR_BYTES ? from : VECTOR_BYTES;
    };
    XMM.set(m, m.rmIndex, shuffle(1, XMM.get(m, m.rmIndex), zeroVector(), pick));
  }, WITH_SELECTOR);
}

export const integerOpcodes: Opcode[] = [
  ...DIRECT.flatMap(([opcode, name, how]) => lanewise(opcode, name, (a, b) => vector(how, a, b))),
  ...lanewise("E5", "pmulhw", highProducts("s")),
  ...lanewise("E4", "pmulhuw", highProducts("u")),
  ...lanewise("F4", "pmuludq", wideProducts),
  ...lanewise("F6", "psadbw", sumOfDifferences),

  ...logic("DB", "54", "and", (a, b) => vector("v128.and", a, b)),
  ...logic("DF", "55", "andn", (a, b) => vector("v128.andnot", b, a)),
  ...logic("EB", "56", "or", (a, b) => vector("v128.or", a, b)),
  ...logic("EF", "57", "xor", (a, b) => vector("v128.xor", a, b)),

  ...pack("63", "packsswb", "i8x16.narrow_i16x8_s"),
  ...pack("67", "packuswb", "i8x16.narrow_i16x8_u"),
  ...pack("6B", "packssdw", "i16x8.narrow_i32x4_s"),
  ...unpack("60", "68", "bw", 1),
  ...unpack("61", "69", "wd", 2),
  ...unpack("62", "6A", "dq", 4),

  ...shift("D1", "71 /2", "psrlw", "i16x8.shr_u"),
  ...shift("D2", "72 /2", "psrld", "i32x4.shr_u"),
  ...shift("D3", "73 /2", "psrlq", "i64x2.shr_u"),
  ...shift("E1", "71 /4", "psraw", "i16x8.shr_s"),
  ...shift("E2", "72 /4", "psrad", "i32x4.shr_s"),
  ...shift("F1", "71 /6", "psllw", "i16x8.shl"),
  ...shift("F2", "72 /6", "pslld", "i32x4.shl"),
  ...shift("F3", "73 /6", "psllq", "i64x2.shl"),
  byteShift("66 0F 73 /3:r ib", "psrldq", 1),
  byteShift("66 0F 73 /7:r ib", "pslldq", -1),
];
