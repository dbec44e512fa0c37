// The MMX and XMM registers. Both are read as vectors: an MMX register fills the low half.

import type { Emitter } from "../emitter.ts";
import { requireMmx, requireSse } from "../float/guards.ts";
import { Fx, REGISTER_STRIDE, SIGN_AND_EXPONENT } from "../float/layout.ts";
import { op, type Opcode, type OpcodeTraits } from "../opcode.ts";
import { intCell, peek } from "../wasm/function.ts";
import type { I32, V128 } from "../wasm/value.ts";
import { extractLane, extractLane64, peekLow, VECTOR_BYTES } from "../wasm/vector.ts";
import { REGISTER_COUNT } from "../x86.ts";
import { keepLow } from "./lanes.ts";

export interface Bank {
  readonly bytes: 8 | 16;
  get(m: Emitter, index: I32): V128;
  set(m: Emitter, index: I32, value: V128): void;
}

/** Loads 4, 8 or 16 bytes, and fills the rest with zeros. */
export function peekVector(bytes: number, address: I32, offset = 0): V128 {
  if (bytes === VECTOR_BYTES) return peek("v128", address, offset);
  return peekLow(bytes as 4 | 8, address, offset);
}

/** Stores the low 4, 8 or 16 bytes. */
export function storeVector(
  m: Emitter,
  bytes: number,
  address: I32,
  value: V128,
  offset = 0,
): void {
  if (bytes === VECTOR_BYTES) m.f.store("v128", address, value, offset);
  else if (bytes === 8) m.f.store("i64", address, extractLane64(value, 0), offset);
  else m.f.store(intCell(bytes), address, extractLane(4, value, 0), offset);
}

/** The hot tier remembers what each register holds, so that one instruction feeds the next. */
function bankAt(start: number, bytes: Bank["bytes"]): Bank {
  const keys = Array.from({ length: REGISTER_COUNT }, () => ({}));
  const remember = (m: Emitter, { constant }: I32, value: V128): V128 =>
    constant === undefined ? value : m.memo.note(keys[constant], value);
  return {
    bytes,
    get: (m, index) =>
      (index.constant === undefined ? undefined : m.memo.recall<V128>(keys[index.constant])) ??
        remember(m, index, m.f.let(peekVector(bytes, index.mul(REGISTER_STRIDE), start))),
    set(m, index, value) {
      const held = m.f.let(bytes === VECTOR_BYTES ? value : keepLow(bytes, value));
      storeVector(m, bytes, index.mul(REGISTER_STRIDE), remember(m, index, held), start);
    },
  };
}

export const XMM: Bank = bankAt(Fx.xmmRegisters, VECTOR_BYTES);

const SIGNIFICANDS = bankAt(Fx.x87Registers, 8);

/** The significands of the x87's physical registers. A write makes the register a NaN. */
export const MMX: Bank = {
  ...SIGNIFICANDS,
  set(m, index, value) {
    SIGNIFICANDS.set(m, index, value);
    m.f.store("u16", index.mul(REGISTER_STRIDE), 0xffff, Fx.x87Registers + SIGN_AND_EXPONENT);
  },
};

/** An MMX instruction leaves TOP at 0, and every x87 register in use or, for `emms`, empty. */
export function setStackForMmx(m: Emitter, inUse: boolean): void {
  const set = (): void => {
    m.f.store("i32", Fx.tags, inUse ? 0xff : 0);
    m.f.store("i32", Fx.top, 0);
  };
  if (inUse) return m.memo.once(setStackForMmx, set);
  m.memo.forget();
  set();
}

/** The second of two banks is that of the ModRM operand, and so is not used if that is memory. */
export function usesMmx(m: Emitter, banks: readonly Bank[]): boolean {
  return banks[0] === MMX || banks[1] === MMX && !m.isMemory;
}

/** An instruction that uses the registers of `banks`, with the checks that each calls for. */
export function simd(
  encoding: string,
  name: string,
  banks: readonly Bank[],
  emit: (m: Emitter) => void,
  traits?: OpcodeTraits,
): Opcode {
  return op(encoding, name, (m) => {
    if (banks.includes(XMM)) requireSse(m);
    if (usesMmx(m, banks)) requireMmx(m);
    emit(m);
    if (usesMmx(m, banks)) setStackForMmx(m, true);
  }, traits);
}

/** Only a whole XMM operand must be aligned, and not even that for a few instructions. */
export function alignmentOf(bytes: number): number {
  return bytes === VECTOR_BYTES ? VECTOR_BYTES : 1;
}

/** The ModRM operand: a register of `bank`, or `bytes` of memory. */
export function source(
  m: Emitter,
  bank: Bank,
  bytes: number = bank.bytes,
  alignment = alignmentOf(bytes),
): V128 {
  if (!m.isMemory) return bank.get(m, m.rmIndex);
  return m.f.let(peekVector(bytes, m.reach("read", bytes, {}, alignment).pointer));
}

/** The value of an immediate that the opcode has declared constant. */
export function selector(m: Emitter): number {
  return m.immediate.constant!;
}

export const WITH_SELECTOR: OpcodeTraits = { constantImmediate: true };

export type Combine = (a: V128, b: V128, m: Emitter) => V128;

/** The usual shape: a register becomes a function of itself and of the ModRM operand. */
export function combining(
  encoding: string,
  name: string,
  bank: Bank,
  combine: Combine,
  sourceBytes: number = bank.bytes,
): Opcode {
  return simd(encoding, name, [bank], (m) => {
    const b = source(m, bank, sourceBytes);
    bank.set(m, m.regIndex, combine(bank.get(m, m.regIndex), b, m));
  }, encoding.endsWith("ib") ? WITH_SELECTOR : {});
}

/** An opcode that means the MMX registers without a prefix, and the XMM ones with 66. */
export function inBothBanks(
  encoding: string,
  make: (encoding: string, bank: Bank) => Opcode,
): Opcode[] {
  return [make(`NP 0F ${encoding}`, MMX), make(`66 0F ${encoding}`, XMM)];
}
