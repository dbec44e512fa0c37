// Instructions that move vectors, or parts of them, without computing.

import type { Emitter } from "../emitter.ts";
import { requireMmx } from "../float/guards.ts";
import { op, type Opcode } from "../opcode.ts";
import type { V128 } from "../wasm/value.ts";
import { extractLane, replaceLane, shuffle, signBits, vector, zeroVector } from "../wasm/vector.ts";
import { Reg } from "../x86.ts";
import { interleave, keepLow, mergeLow, picked } from "./lanes.ts";
import {
  alignmentOf,
  type Bank,
  type Combine,
  combining,
  inBothBanks,
  MMX,
  peekVector,
  selector,
  setStackForMmx,
  simd,
  source,
  storeVector,
  WITH_SELECTOR,
  XMM,
} from "./registers.ts";

const UNALIGNED = 1;

function toMemory(m: Emitter, bytes: number, value: V128, alignment = alignmentOf(bytes)): void {
  const { pointer, commit } = m.reach("write", bytes, {}, alignment);
  storeVector(m, bytes, pointer, value);
  commit();
}

function load(encoding: string, name: string, bank: Bank, alignment?: number): Opcode {
  return simd(encoding, name, [bank], (m) => {
    bank.set(m, m.regIndex, source(m, bank, bank.bytes, alignment));
  });
}

function store(encoding: string, name: string, bank: Bank, alignment?: number): Opcode {
  return simd(encoding, name, [bank], (m) => {
    const value = bank.get(m, m.regIndex);
    if (m.isMemory) toMemory(m, bank.bytes, value, alignment);
    else bank.set(m, m.rmIndex, value);
  });
}

/** Stores the low bytes. In a register, `rest` says what becomes of the others. */
function storeLow(encoding: string, name: string, bytes: number, rest?: "cleared"): Opcode {
  return simd(encoding, name, [XMM], (m) => {
    const value = XMM.get(m, m.regIndex);
    if (m.isMemory) return toMemory(m, bytes, value);
    XMM.set(m, m.rmIndex, mergeLow(bytes, rest ? zeroVector() : XMM.get(m, m.rmIndex), value));
  });
}

/** From memory it clears the rest of the register; from a register it does not. */
function loadScalar(encoding: string, name: string, bytes: number): Opcode {
  return combining(encoding, name, XMM, (a, b, m) => m.isMemory ? b : mergeLow(bytes, a, b), bytes);
}

function storeHigh(encoding: string, name: string): Opcode {
  return simd(encoding, name, [XMM], (m) => {
    const value = XMM.get(m, m.regIndex);
    toMemory(m, 8, interleave(8, value, value, 8));
  });
}

/** Single and double precision have twin opcodes that do the same. */
function twins(
  encoding: string,
  name: string,
  make: (at: string, name: string) => Opcode,
): Opcode[] {
  return [make(`NP 0F ${encoding}`, `${name}ps`), make(`66 0F ${encoding}`, `${name}pd`)];
}

function signMask(encoding: string, name: string, bank: Bank, width: 1 | 4 | 8): Opcode {
  return simd(
    encoding,
    name,
    [bank],
    (m) => m.reg(4).set(m.f.let(signBits(width, source(m, bank)))),
  );
}

/** Stores at DS:EDI those bytes whose top bit is set in the ModRM register. */
function maskedStore(encoding: string, bank: Bank): Opcode {
  return simd(encoding, bank === MMX ? "maskmovq" : "maskmovdqu", [bank], (m) => {
    const offset = m.register(Reg.EDI, m.form.addressSize).get();
    const { pointer, commit } = m.reach("modify", bank.bytes, { offset });
    const mask = vector("i8x16.gt_s", zeroVector(), source(m, bank));
    const before = peekVector(bank.bytes, pointer);
    storeVector(
      m,
      bank.bytes,
      pointer,
      vector("v128.bitselect", bank.get(m, m.regIndex), before, mask),
    );
    commit();
  });
}

/** Shuffles the four words that start at `first`, and copies the others. */
function shuffleWords(first: number): Combine {
  return (_, b, m) =>
    shuffle(2, b, b, (lane) => (lane & 4) === first ? first + picked(selector(m), lane & 3) : lane);
}

function wordLane(m: Emitter, bank: Bank): number {
  return selector(m) & bank.bytes / 2 - 1;
}

export const moveOpcodes: Opcode[] = [
  ...twins("10 /r", "movu", (at, name) => load(at, name, XMM, UNALIGNED)),
  ...twins("11 /r", "movu", (at, name) => store(at, name, XMM, UNALIGNED)),
  ...twins("28 /r", "mova", (at, name) => load(at, name, XMM)),
  ...twins("29 /r", "mova", (at, name) => store(at, name, XMM)),
  ...twins("2B /r:m", "movnt", (at, name) => store(at, name, XMM)),
  load("NP 0F 6F /r", "movq", MMX),
  store("NP 0F 7F /r", "movq", MMX),
  store("NP 0F E7 /r:m", "movntq", MMX),
  load("66 0F 6F /r", "movdqa", XMM),
  store("66 0F 7F /r", "movdqa", XMM),
  store("66 0F E7 /r:m", "movntdq", XMM),
  load("F3 0F 6F /r", "movdqu", XMM, UNALIGNED),
  store("F3 0F 7F /r", "movdqu", XMM, UNALIGNED),
  op("NP 0F C3 /r:m", "movnti", (m) => m.rm(4).set(m.reg(4).get())),
  ...inBothBanks("F7 /r:r", maskedStore),

  loadScalar("F3 0F 10 /r", "movss", 4),
  storeLow("F3 0F 11 /r", "movss", 4),
  loadScalar("F2 0F 10 /r", "movsd", 8),
  storeLow("F2 0F 11 /r", "movsd", 8),
  combining("F3 0F 7E /r", "movq", XMM, (_, b, m) => m.isMemory ? b : keepLow(8, b), 8),
  storeLow("66 0F D6 /r", "movq", 8, "cleared"),
  ...twins(
    "12 /r:m",
    "movl",
    (at, name) => combining(at, name, XMM, (a, b) => mergeLow(8, a, b), 8),
  ),
  ...twins("13 /r:m", "movl", (at, name) => storeLow(at, name, 8)),
  ...twins(
    "16 /r:m",
    "movh",
    (at, name) => combining(at, name, XMM, (a, b) => interleave(8, a, b), 8),
  ),
  ...twins("17 /r:m", "movh", storeHigh),
  combining("NP 0F 12 /r:r", "movhlps", XMM, (a, b) => interleave(8, b, a, 8)),
  combining("NP 0F 16 /r:r", "movlhps", XMM, (a, b) => interleave(8, a, b)),
  simd("F3 0F D6 /r:r", "movq2dq", [XMM, MMX], (m) => XMM.set(m, m.regIndex, source(m, MMX))),
  simd("F2 0F D6 /r:r", "movdq2q", [MMX, XMM], (m) => MMX.set(m, m.regIndex, source(m, XMM))),

  ...inBothBanks("6E /r", (at, bank) =>
    simd(at, "movd", [bank], (m) => {
      bank.set(m, m.regIndex, replaceLane(4, zeroVector(), 0, m.rm(4).get()));
    })),
  ...inBothBanks("7E /r", (at, bank) =>
    simd(at, "movd", [bank], (m) => {
      m.rm(4).set(m.f.let(extractLane(4, bank.get(m, m.regIndex), 0)));
    })),
  ...inBothBanks("C4 /r ib", (at, bank) =>
    simd(at, "pinsrw", [bank], (m) => {
      const word = m.rm(2).get();
      bank.set(m, m.regIndex, replaceLane(2, bank.get(m, m.regIndex), wordLane(m, bank), word));
    }, WITH_SELECTOR)),
  ...inBothBanks("C5 /r:r ib", (at, bank) =>
    simd(at, "pextrw", [bank], (m) => {
      m.reg(4).set(m.f.let(extractLane(2, source(m, bank), wordLane(m, bank))));
    }, WITH_SELECTOR)),
  ...inBothBanks("D7 /r:r", (at, bank) => signMask(at, "pmovmskb", bank, 1)),
  signMask("NP 0F 50 /r:r", "movmskps", XMM, 4),
  signMask("66 0F 50 /r:r", "movmskpd", XMM, 8),

  combining("NP 0F 14 /r", "unpcklps", XMM, (a, b) => interleave(4, a, b)),
  combining("NP 0F 15 /r", "unpckhps", XMM, (a, b) => interleave(4, a, b, 8)),
  combining("66 0F 14 /r", "unpcklpd", XMM, (a, b) => interleave(8, a, b)),
  combining("66 0F 15 /r", "unpckhpd", XMM, (a, b) => interleave(8, a, b, 8)),
  combining("66 0F 6C /r", "punpcklqdq", XMM, (a, b) => interleave(8, a, b)),
  combining("66 0F 6D /r", "punpckhqdq", XMM, (a, b) => interleave(8, a, b, 8)),
  combining("NP 0F 70 /r ib", "pshufw", MMX, shuffleWords(0)),
  combining("F2 0F 70 /r ib", "pshuflw", XMM, shuffleWords(0)),
  combining("F3 0F 70 /r ib", "pshufhw", XMM, shuffleWords(4)),
  combining("66 0F 70 /r ib", "pshufd", XMM, (_, b, m) => {
    return shuffle(4, b, b, (lane) => picked(selector(m), lane));
  }),
  combining("NP 0F C6 /r ib", "shufps", XMM, (a, b, m) => {
    return shuffle(4, a, b, (lane) => picked(selector(m), lane) + (lane < 2 ? 0 : 4));
  }),
  combining("66 0F C6 /r ib", "shufpd", XMM, (a, b, m) => {
    return shuffle(8, a, b, (lane) => (selector(m) >> lane & 1) + 2 * lane);
  }),

  op("NP 0F 77", "emms", (m) => {
    requireMmx(m);
    setStackForMmx(m, false);
  }),
];
