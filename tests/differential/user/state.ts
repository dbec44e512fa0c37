/** A case, and what came of it. */

import type { Segment } from "./world.ts";

export const REGISTERS = ["eax", "ecx", "edx", "ebx", "esp", "ebp", "esi", "edi"] as const;
export const [EAX, ECX, EDX, EBX, ESP, EBP, ESI, EDI] = REGISTERS.keys();
export const SEGMENTS = ["es", "cs", "ss", "ds", "fs", "gs"] as const;
export const [ES, CS, SS, DS, FS, GS] = SEGMENTS.keys();

export const Flag = {
  CF: 0x1,
  PF: 0x4,
  AF: 0x10,
  ZF: 0x40,
  SF: 0x80,
  TF: 0x100,
  DF: 0x400,
  OF: 0x800,
  RF: 0x1_0000,
  AC: 0x4_0000,
  ID: 0x20_0000,
} as const;
export const STATUS_FLAGS = Flag.CF | Flag.PF | Flag.AF | Flag.ZF | Flag.SF | Flag.OF;
/** IF, and the bit that is always set. */
export const USER_FLAGS = 0x202;

export const Vector = { DB: 1, BP: 3, OF: 4, UD: 6, SS: 12, GP: 13, PF: 14, AC: 17 } as const;

/** Offsets in the image that fxsave makes, of which 32-bit code uses the first `size` bytes. */
export const Fx = {
  control: 0,
  status: 2,
  tags: 4,
  opcode: 6,
  mxcsr: 24,
  mxcsrMask: 28,
  st: 32,
  xmm: 160,
  size: 288,
} as const;

/** The underflow and precision bits of the x87 control and status words. */
export const [TINY, INEXACT] = [0x10, 0x20];

/** Bytes that differ from the background, by place in the arena. */
export type Changes = Map<number, number>;

export interface Code {
  readonly place: number;
  readonly bytes: Uint8Array;
  readonly bits: 16 | 32;
}

interface State {
  registers: number[];
  eip: number;
  eflags: number;
  fx: Uint8Array;
  memory: Changes;
}

export interface Input extends State {
  segments: Segment[];
}

/** The state at the first trap. A case that runs to its end meets an int3. */
export interface Outcome extends State {
  selectors: number[];
  vector: number;
  errorCode: number;
  /** Of a page fault; otherwise 0. */
  address: number;
}

export interface Case {
  readonly code: Code;
  readonly input: Input;
  /** Copies into `ours` whatever the manual leaves undefined or lets processors differ on. */
  excuse(host: Outcome, ours: Outcome): void;
}

/** Cases that share a name, by which DIFF_ONLY can choose them. */
export interface Group {
  readonly name: string;
  readonly cases: readonly Case[];
}

export function toBytes(value: bigint | number, length: number): number[] {
  const wide = BigInt(value);
  return Array.from({ length }, (_, index) => Number(wide >> BigInt(8 * index) & 0xffn));
}

export function fromBytes(bytes: Uint8Array, offset: number, length: number): bigint {
  let value = 0n;
  for (let index = length - 1; index >= 0; index--) {
    value = value << 8n | BigInt(bytes[offset + index]);
  }
  return value;
}
