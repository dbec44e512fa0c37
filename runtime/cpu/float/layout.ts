// Where the x87, MMX and SSE state lies in WebAssembly memory, and what its bits mean.

import { FLOAT_STATE } from "../layout.ts";

/**
 * The state is laid out as `fxsave` stores it, except that the x87 registers are in physical order,
 * TOP has a byte of its own, and the status word's two summary bits are worked out on demand.
 */
export const Fx = {
  control: FLOAT_STATE,
  status: FLOAT_STATE + 2,
  /** A bit for each physical register that is in use. */
  tags: FLOAT_STATE + 4,
  top: FLOAT_STATE + 5,
  /** The last x87 instruction that was not a control one, and its operand in memory. */
  opcode: FLOAT_STATE + 6,
  codeOffset: FLOAT_STATE + 8,
  codeSelector: FLOAT_STATE + 12,
  dataOffset: FLOAT_STATE + 16,
  dataSelector: FLOAT_STATE + 20,
  mxcsr: FLOAT_STATE + 24,
  mxcsrMask: FLOAT_STATE + 28,
  x87Registers: FLOAT_STATE + 32,
  xmmRegisters: FLOAT_STATE + 160,
  end: FLOAT_STATE + 288,
} as const;

/** Where generated code leaves two vectors for TypeScript. The result replaces the first. */
export const LEFT_VECTOR = Fx.end;
export const RIGHT_VECTOR = Fx.end + 16;

export const REGISTER_STRIDE = 16;
export const STACK_DEPTH = 8;
/** An x87 register has its 64-bit significand first, and here its sign and exponent. */
export const SIGN_AND_EXPONENT = 8;

/** The x87 status word, above its six exception flags. */
export const Status = {
  stackFault: 0x0040,
  /** ES and B: an unmasked exception is pending. */
  summary: 0x8080,
  C0: 0x0100,
  C1: 0x0200,
  C2: 0x0400,
  top: 0x3800,
  C3: 0x4000,
} as const;
export const TOP_SHIFT = 11;
export const CONDITION_CODES = Status.C0 | Status.C1 | Status.C2 | Status.C3;
/** The bits of the status word that are kept at `Fx.status`. */
export const STORED_STATUS = 0xffff & ~(Status.summary | Status.top);

/** The x87 control word, above its six exception masks. */
export const Control = {
  initial: 0x037f,
  writable: 0x1f3f,
  alwaysSet: 0x0040,
  precisionShift: 8,
  roundingShift: 10,
} as const;
/** Bits of significand for each setting of precision control. The second is reserved. */
export const PRECISIONS = [24, 64, 53, 64] as const;
export const OPCODE_BITS = 0x7ff;

/** MXCSR, above its six exception flags. */
export const Mxcsr = {
  initial: 0x1f80,
  writable: 0xffff,
  denormalsAreZero: 0x0040,
  flushToZero: 0x8000,
  maskShift: 7,
  roundingShift: 13,
} as const;
