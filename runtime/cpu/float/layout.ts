// Where the x87, MMX and SSE state lies in WebAssembly memory, and what its bits mean.

import { FLOAT_STATE } from "../layout.ts";

/**
 * The state is 32-bit words, since a host forwards those from
 * store to load fastest, and then the registers.
 */
export const Fx = {
  control: FLOAT_STATE,
  /** Without TOP, and without the two summary bits, which are worked out on demand. */
  status: FLOAT_STATE + 4,
  top: FLOAT_STATE + 8,
  /** A bit for each physical register that is in use. */
  tags: FLOAT_STATE + 12,
  /** The last x87 instruction that was not a control one, and its operand in memory. */
  opcode: FLOAT_STATE + 16,
  codeOffset: FLOAT_STATE + 20,
  codeSelector: FLOAT_STATE + 24,
  dataOffset: FLOAT_STATE + 28,
  dataSelector: FLOAT_STATE + 32,
  mxcsr: FLOAT_STATE + 36,
  /** In physical order, not that of the stack. */
  x87Registers: FLOAT_STATE + 64,
  xmmRegisters: FLOAT_STATE + 192,
  end: FLOAT_STATE + 320,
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

/** Roughly what one operation costs on the exact path, in nanoseconds. */
export const EXACT_PATH_COST = 5_000;
