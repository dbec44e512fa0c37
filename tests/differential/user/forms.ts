/** Every instruction form of our feature set, found by asking iced-x86 and not our own table. */

import iced from "iced-x86";
import { withIced } from "./disassembly.ts";

export const Prefix = {
  operandSize: 0x66,
  addressSize: 0x67,
  lock: 0xf0,
  repne: 0xf2,
  rep: 0xf3,
  segments: [0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65],
} as const;
export const ESCAPE = 0x0f;
const PREFIXES: readonly number[] = Object.values(Prefix).flat();

const FEATURES = new Set([
  ...["INTEL8086", "INTEL186", "INTEL286", "INTEL386", "INTEL486", "CPUID", "TSC", "MSR", "CX8"],
  ...["CMOV", "SEP", "RDPMC", "MULTIBYTENOP", "PAUSE", "CLFSH", "FXSR"],
  ...["FPU", "FPU287", "FPU387", "MMX", "SSE", "SSE2"],
]);

/** Families of mnemonics. */
export const TRANSCENDENTAL = /^(fsin|fcos|fsincos|fptan|fpatan|f2xm1|fyl2x|fyl2xp1)$/;
export const ESTIMATE = /^(rcp|rsqrt)[ps]s$/;
export const SHIFT = /^(sh[lr]d?|sa[lr]|r[co][lr])$/;

export interface Form {
  /** iced's name for it in 32-bit code, such as `Add_rm32_r32`. */
  readonly name: string;
  readonly mnemonic: string;
  /** The prefix that is part of the opcode, if any. */
  readonly mandatory?: number;
  /** 0 if the operand size makes no difference. */
  readonly operandBits: number;
  /** Whether a 66, F2 or F3 prefix would make it another instruction, or none. */
  readonly shunsPrefixes: boolean;
  readonly canLock: boolean;
  readonly unit: "integer" | "x87" | "mmx" | "sse";
  /** Its opcode bytes, each with one of the bytes that may follow. */
  readonly starts: { opcode: number[]; next: number }[];
}

/** Whether our CPU is meant to have the instruction. */
export function isInFeatureSet(decoded: iced.Instruction): boolean {
  // 0F 0D is a nop on some of Intel's processors, and a prefetch or invalid on the rest.
  return !decoded.isInvalid && !iced.Code[decoded.code].endsWith("_0F0D") &&
    decoded.cpuidFeatures().every((feature) => FEATURES.has(iced.CpuidFeature[feature]));
}

/** The one-byte and two-byte opcodes. */
export function opcodeSpace(): number[][] {
  const bytes = Array.from({ length: 256 }, (_, byte) => byte);
  const plain = bytes.filter((byte) => byte !== ESCAPE && !PREFIXES.includes(byte));
  return [...plain.map((byte) => [byte]), ...bytes.map((byte) => [ESCAPE, byte])];
}

/** One ModRM byte with a memory operand for each value of its reg field, and all without one. */
export const MODRM_SAMPLES = Array.from({ length: 256 }, (_, byte) => byte)
  .filter((byte) => byte >= 0xc0 || (byte & 0xc7) === 0);

function describe(decoded: iced.Instruction): Form {
  const opCode = decoded.opCode;
  const features = [...decoded.cpuidFeatures()].map((id) => iced.CpuidFeature[id]).join();
  const text = opCode.instructionString;
  const form: Form = {
    name: iced.Code[decoded.code],
    mnemonic: iced.Mnemonic[decoded.mnemonic].toLowerCase(),
    mandatory: [undefined, undefined, Prefix.operandSize, Prefix.rep, Prefix.repne][
      opCode.mandatoryPrefix
    ],
    operandBits: opCode.operandSize,
    shunsPrefixes: opCode.mandatoryPrefix !== iced.MandatoryPrefix.None,
    canLock: opCode.canUseLockPrefix,
    unit: /xmm|MXCSR|^FX(SAVE|RSTOR)/.test(text)
      ? "sse"
      : /\bmm|EMMS/.test(text)
      ? "mmx"
      : features.includes("FPU") || text === "WAIT"
      ? "x87"
      : "integer",
    starts: [],
  };
  opCode.free();
  return form;
}

function findForms(): Form[] {
  const found = new Map<number, Form | undefined>();
  for (const prefix of [undefined, Prefix.operandSize, Prefix.rep, Prefix.repne]) {
    for (const opcode of opcodeSpace()) {
      for (const next of MODRM_SAMPLES) {
        const bytes = new Uint8Array(15);
        bytes.set([...prefix ? [prefix] : [], ...opcode, next]);
        const form = withIced(bytes, 32, 0, (decoded) => {
          if (!found.has(decoded.code)) {
            found.set(decoded.code, isInFeatureSet(decoded) ? describe(decoded) : undefined);
          }
          return found.get(decoded.code);
        });
        const wanted = form?.mandatory ??
          (form?.operandBits === 16 ? Prefix.operandSize : undefined);
        if (prefix === wanted) form?.starts.push({ opcode, next });
      }
    }
  }
  return [...found.values()].filter((form) => form !== undefined);
}

/** Each segment, control or debug register has rules of its own, so it gets a form of its own. */
function splitByRegister(form: Form): Form[] {
  if (!/^Mov_.*(Sreg|cr|dr)/.test(form.name)) return [form];
  const byRegister = Map.groupBy(form.starts, ({ next }) => next >> 3 & 7);
  return [...byRegister].map(([reg, starts]) => ({ ...form, name: `${form.name}/${reg}`, starts }));
}

export const FORMS = findForms().flatMap(splitByRegister);
export const MOV_TO_CS = /^Mov_Sreg.*\/1$/;
