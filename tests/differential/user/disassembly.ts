/** What iced-x86 knows about an instruction, as plain data. */

import iced from "iced-x86";
import { DS, EDI, ES, ESI, Flag } from "./state.ts";

const { Mnemonic, MemorySize, OpAccess, OpKind, Register, RflagsBits } = iced;

/** The x87 condition codes are tracked beside EFLAGS, shifted to where no flag of ours lies. */
export const CONDITION_SHIFT = 16;
export const Condition = { C0: 0x100, C1: 0x200, C2: 0x400, C3: 0x4000 } as const;

/** Registers are given by their number in the encoding. */
export interface MemoryOperand {
  readonly segment: number;
  readonly base?: number;
  readonly index?: number;
  readonly scale: number;
  readonly displacement: number;
  readonly addressBits: 16 | 32;
}

export interface Instruction {
  /** iced's name for the form, such as `Add_rm32_r32`. */
  readonly form: string;
  readonly mnemonic: string;
  readonly length: number;
  readonly memory: readonly MemoryOperand[];
  /** iced's name for what a memory operand holds, such as `Packed128_Float32`. */
  readonly dataType: string;
  readonly dataSize: number;
  /** For each operand, the number of its general register, if it is one. */
  readonly registers: readonly (number | undefined)[];
  /** A mask of the general registers that it may write. */
  readonly registersWritten: number;
  readonly usesStack: boolean;
  readonly isString: boolean;
  readonly repeats: boolean;
  readonly branchTarget?: number;
  readonly flagsRead: number;
  /** Those that get a defined value. */
  readonly flagsDefined: number;
  readonly flagsUndefined: number;
  /** Where each constant lies in the encoding. */
  readonly displacement: Span;
  readonly immediate: Span;
}

export interface Span {
  readonly offset: number;
  readonly size: number;
}

const FLAG_BITS = Object.entries({
  ...Flag,
  ...Object.fromEntries(
    Object.entries(Condition).map(([name, bit]) => [name, bit << CONDITION_SHIFT]),
  ),
}).map(([name, bit]) => [RflagsBits[name as keyof typeof RflagsBits] ?? 0, bit]);

function flags(rflags: number): number {
  return FLAG_BITS.reduce((mask, [theirs, ours]) => rflags & theirs ? mask | ours : mask, 0);
}

function generalRegister(register: iced.Register): number | undefined {
  if (register >= Register.AL && register <= Register.BH) return register - Register.AL & 3;
  if (register >= Register.AX && register <= Register.DI) return register - Register.AX;
  if (register >= Register.EAX && register <= Register.EDI) return register - Register.EAX;
}

export function memoryOperand(decoded: iced.Instruction, kind: iced.OpKind): MemoryOperand[] {
  const segment = decoded.memorySegment ? decoded.memorySegment - Register.ES : DS;
  if (kind === OpKind.Memory) {
    const { memoryBase, memoryIndex } = decoded;
    const narrow = decoded.memoryDisplSize === 2 ||
      memoryBase >= Register.AX && memoryBase <= Register.DI;
    return [{
      segment,
      base: generalRegister(memoryBase),
      // xlat's index is a byte, which only moves the operand a little.
      index: memoryIndex === Register.AL ? undefined : generalRegister(memoryIndex),
      scale: decoded.memoryIndexScale,
      displacement: Number(BigInt.asUintN(32, decoded.memoryDisplacement)),
      addressBits: narrow ? 16 : 32,
    }];
  }
  const [, through, wide, pointer] = /^Memory(Seg|ES)(E?)(SI|DI)$/.exec(OpKind[kind]) ?? [];
  if (!pointer) return [];
  return [{
    segment: through === "ES" ? ES : segment,
    base: pointer === "SI" ? ESI : EDI,
    scale: 1,
    displacement: 0,
    addressBits: wide ? 32 : 16,
  }];
}

const infoFactory = new iced.InstructionInfoFactory();

function registersWritten(decoded: iced.Instruction): number {
  const info = infoFactory.info(decoded);
  let mask = 0;
  for (const used of info.usedRegisters() as iced.UsedRegister[]) {
    const number = generalRegister(used.register);
    const onlyRead = used.access === OpAccess.Read || used.access === OpAccess.CondRead;
    if (number !== undefined && !onlyRead) mask |= 1 << number;
    used.free();
  }
  info.free();
  // iced leaves out that arpl may write to a register.
  const first = generalRegister(decoded.opRegister(0));
  return decoded.mnemonic === Mnemonic.Arpl && first !== undefined ? mask | 1 << first : mask;
}

/** Lends iced's objects for the first instruction of `bytes`, and frees them afterwards. */
export function withIced<Result>(
  bytes: Uint8Array,
  bits: number,
  ip: number,
  use: (decoded: iced.Instruction, decoder: iced.Decoder) => Result,
): Result {
  // Without the check, a misplaced lock still decodes, and the case can show that it faults.
  const decoder = new iced.Decoder(bits, bytes, iced.DecoderOptions.NoInvalidCheck);
  decoder.ip = BigInt(ip);
  const decoded = decoder.decode();
  try {
    return use(decoded, decoder);
  } finally {
    decoded.free();
    decoder.free();
  }
}

export function inspect(bytes: Uint8Array, bits: number, ip = 0): Instruction {
  return withIced(bytes, bits, ip, (decoded, decoder) => {
    const operands = Array.from({ length: decoded.opCount }, (_, index) => index);
    const kinds = operands.map((index) => decoded.opKind(index));
    const constants = decoder.getConstantOffsets(decoded);
    const opCode = decoded.opCode;
    const dataType = decoded.memorySize || opCode.memorySize;
    const branches = kinds[0] === OpKind.NearBranch16 || kinds[0] === OpKind.NearBranch32;
    const instruction = {
      form: iced.Code[decoded.code],
      mnemonic: Mnemonic[decoded.mnemonic].toLowerCase(),
      length: decoded.length,
      memory: kinds.flatMap((kind) => memoryOperand(decoded, kind)),
      dataType: MemorySize[dataType],
      dataSize: iced.MemorySizeExt.size(dataType),
      registers: operands.map((index) => generalRegister(decoded.opRegister(index))),
      registersWritten: registersWritten(decoded),
      usesStack: decoded.isStackInstruction,
      isString: decoded.isStringInstruction,
      repeats: decoded.isStringInstruction && (decoded.hasRepPrefix || decoded.hasRepnePrefix),
      branchTarget: branches ? Number(decoded.nearBranchTarget) : undefined,
      flagsRead: flags(decoded.rflagsRead),
      flagsDefined: flags(decoded.rflagsModified & ~decoded.rflagsUndefined),
      flagsUndefined: flags(decoded.rflagsUndefined),
      displacement: { offset: constants.displacementOffset, size: constants.displacementSize },
      immediate: { offset: constants.immediateOffset, size: constants.immediateSize },
    };
    constants.free();
    opCode.free();
    return instruction;
  });
}

/** One line for each instruction: its address, bytes and text. */
export function listing(bytes: Uint8Array, bits: number, ip: number): string[] {
  const lines = [];
  for (let offset = 0; offset < bytes.length;) {
    const rest = bytes.subarray(offset);
    const { length, text } = withIced(rest, bits, ip + offset, (decoded) => ({
      length: decoded.length,
      text: decoded.toString(),
    }));
    lines.push(
      `${(ip + offset).toString(16)}  ${rest.slice(0, length).toHex().padEnd(22)} ${text}`,
    );
    offset += length;
  }
  return lines;
}
