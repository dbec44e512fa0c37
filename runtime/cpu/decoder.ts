/** From bytes to one instruction. */

import type { Field, Form } from "./emitter.ts";
import {
  type Immediate,
  type Pattern,
  patternsByByte,
  Prefix,
  TWO_BYTE_BASE,
  TWO_BYTE_ESCAPE,
} from "./encoding.ts";
import type { CodeMode } from "./code-pages.ts";
import { NO_REGISTER } from "./layout.ts";
import { op, type Opcode } from "./opcode.ts";
import { opcodes } from "./opcodes.ts";
import { i32 } from "./wasm/value.ts";
import { MAX_INSTRUCTION_LENGTH, Reg, Seg, type Size, Vector } from "./x86.ts";

export type Instruction = { readonly opcode: Opcode } & Form & Readonly<Record<Field, number>>;

export const INVALID = op("", "(invalid)", (m) => m.faultIf(i32(1), Vector.UD), { flow: "system" });
const TOO_LONG = op("", "(too long)", (m) => m.faultIf(i32(1), Vector.GP), { flow: "system" });

const ADDRESS_SIZE_PREFIX = 0x67;
const LOCK_PREFIX = 0xf0;
/** By `Seg`. */
const SEGMENT_PREFIXES = [0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65];
const PREFIXES = [
  ...[Prefix.OPERAND_SIZE, Prefix.REP, Prefix.REPNE, ADDRESS_SIZE_PREFIX, LOCK_PREFIX],
  ...SEGMENT_PREFIXES,
];
const IS_PREFIX = Array.from({ length: 0x100 }, (_, byte) => PREFIXES.includes(byte));
const Mod = {
  NO_DISPLACEMENT: 0,
  BYTE_DISPLACEMENT: 1,
  FULL_DISPLACEMENT: 2,
  REGISTER: 3,
} as const;
const RM16_ABSOLUTE = 6;
const BASES_16 = [Reg.EBX, Reg.EBX, Reg.EBP, Reg.EBP, Reg.ESI, Reg.EDI, Reg.EBP, Reg.EBX];
const INDICES_16 = [Reg.ESI, Reg.EDI, Reg.ESI, Reg.EDI];

export const patterns = patternsByByte(opcodes);

class Reader {
  constructor(readonly bytes: Uint8Array, public at: number, readonly end: number) {}

  /** Past the end it gives zeros, and the caller sees how far it went. */
  byte(): number {
    return this.at++ < this.end ? this.bytes[this.at - 1] : 0;
  }

  unsigned(size: number): number {
    let value = 0;
    for (let i = 0; i < size; i++) value |= this.byte() << 8 * i;
    return value;
  }

  signed(size: number): number {
    return this.unsigned(size) << (32 - 8 * size) >> (32 - 8 * size);
  }
}

/** An instruction that `decode` fills in. Whoever need not keep them can use one over and over. */
export class Draft implements Instruction {
  opcode = INVALID;
  segmented = false;
  size: Size = 4;
  addressSize: Form["addressSize"] = 4;
  isMemory = false;
  repeat: Form["repeat"] = "none";
  length = 0;
  modrm = 0;
  reg = 0;
  rm = 0;
  segment: number = Seg.DS;
  base: number = NO_REGISTER;
  index: number = NO_REGISTER;
  scale = 0;
  displacement = 0;
  immediate = 0;
  secondImmediate = 0;

  clearOperands(): void {
    this.isMemory = false;
    this.segment = Seg.DS;
    this.base = this.index = NO_REGISTER;
    this.scale = this.displacement = 0;
    this.immediate = this.secondImmediate = 0;
  }
}

function matches({ prefix, modrm }: Pattern, selector: number, byte: number): boolean {
  if (prefix !== undefined && prefix !== selector) return false;
  if (!modrm) return true;
  return (byte & modrm.mask) === modrm.value && !(modrm.memoryOnly && byte >> 6 === Mod.REGISTER);
}

function choose(candidates: Pattern[], selector: number, modrm: number): Pattern | undefined {
  for (let at = 0; at < candidates.length; at++) {
    if (matches(candidates[at], selector, modrm)) return candidates[at];
  }
}

function readAddress(code: Reader, draft: Draft): void {
  const mod = draft.modrm >> 6;
  let absolute: boolean;
  if (draft.addressSize === 2) {
    draft.base = BASES_16[draft.rm];
    draft.index = INDICES_16[draft.rm] ?? NO_REGISTER;
    absolute = mod === Mod.NO_DISPLACEMENT && draft.rm === RM16_ABSOLUTE;
  } else {
    draft.base = draft.rm;
    // Where ESP would stand, a SIB byte follows; and as an index it means none.
    if (draft.rm === Reg.ESP) {
      const sib = code.byte();
      draft.base = sib & 7;
      draft.scale = sib >> 6;
      draft.index = (sib >> 3 & 7) === Reg.ESP ? NO_REGISTER : sib >> 3 & 7;
    }
    absolute = mod === Mod.NO_DISPLACEMENT && draft.base === Reg.EBP;
  }
  if (absolute) draft.base = NO_REGISTER;
  if (mod === Mod.BYTE_DISPLACEMENT) draft.displacement = code.signed(1);
  if (mod === Mod.FULL_DISPLACEMENT || absolute) {
    draft.displacement = code.signed(draft.addressSize);
  }
  if (draft.base === Reg.ESP || draft.base === Reg.EBP) draft.segment = Seg.SS;
}

function readImmediate(code: Reader, kind: Immediate, size: Size): number {
  switch (kind) {
    case "ib":
      return code.byte();
    case "iw":
      return code.unsigned(2);
    case "iz":
      return code.unsigned(size);
    case "cz":
      return code.signed(size);
    default:
      return code.signed(1);
  }
}

function readOperands(code: Reader, draft: Draft, { modrm, immediates }: Pattern): void {
  if (modrm) {
    draft.isMemory = draft.modrm >> 6 !== Mod.REGISTER && !modrm.alwaysRegister;
    if (draft.isMemory) readAddress(code, draft);
  }
  if (immediates.length === 0) return;
  if (immediates[0] === "moffs") {
    draft.isMemory = true;
    draft.displacement = code.unsigned(draft.addressSize);
  } else draft.immediate = readImmediate(code, immediates[0], draft.size);
  if (immediates.length > 1) draft.secondImmediate = readImmediate(code, immediates[1], draft.size);
}

/** Decodes the instruction at `start`. Gives undefined if it goes on past `end`. */
export function decode(
  bytes: Uint8Array,
  start: number,
  end: number,
  { code16, segmented }: CodeMode,
  draft: Draft = new Draft(),
): Instruction | undefined {
  const code = new Reader(bytes, start, Math.min(end, start + MAX_INSTRUCTION_LENGTH));
  let otherSize = false;
  let otherAddressSize = false;
  let locked = false;
  let repeat: number = Prefix.NONE;
  let override: number | undefined;
  let byte: number;
  while (IS_PREFIX[byte = code.byte()]) {
    if (byte === Prefix.OPERAND_SIZE) otherSize = true;
    else if (byte === ADDRESS_SIZE_PREFIX) otherAddressSize = true;
    else if (byte === LOCK_PREFIX) locked = true;
    else if (byte === Prefix.REP || byte === Prefix.REPNE) repeat = byte;
    else override = SEGMENT_PREFIXES.indexOf(byte);
  }
  const candidates =
    patterns[byte === TWO_BYTE_ESCAPE ? TWO_BYTE_BASE + (byte = code.byte()) : byte];
  const modrm = candidates[0]?.modrm ? code.byte() : 0;
  const selector = repeat || (otherSize ? Prefix.OPERAND_SIZE : Prefix.NONE);
  const pattern = choose(candidates, selector, modrm);
  const opcode = pattern?.opcode ?? INVALID;

  draft.opcode = opcode;
  draft.segmented = segmented;
  draft.size = opcode.byte ? 1 : otherSize !== code16 ? 2 : 4;
  draft.addressSize = otherAddressSize !== code16 ? 2 : 4;
  draft.repeat = !opcode.repeatable || !repeat ? "none" : repeat === Prefix.REP ? "rep" : "repne";
  // A register in the opcode, or else EAX, stands in both fields of ModRM.
  const implied = pattern?.hasRegister ? byte & 7 : Reg.EAX;
  draft.modrm = pattern?.modrm ? modrm : implied << 3 | implied;
  draft.reg = draft.modrm >> 3 & 7;
  draft.rm = draft.modrm & 7;
  draft.clearOperands();
  if (pattern) readOperands(code, draft, pattern);
  draft.segment = override ?? draft.segment;
  const mayLock = opcode.lockable && draft.isMemory;
  if (locked && !mayLock) draft.opcode = INVALID;

  draft.length = code.at - start;
  if (code.at <= code.end) return draft;
  if (end - start < MAX_INSTRUCTION_LENGTH) return undefined;
  return Object.assign(draft, { opcode: TOO_LONG, length: MAX_INSTRUCTION_LENGTH });
}
