/** The numbers of the x86 architecture, by their names in Intel's manual. */

export { PAGE_SIZE } from "../size.ts";

/** The width of an integer operand, in bytes. */
export type Size = 1 | 2 | 4;

export const PAGE_SHIFT = 12;
export const PAGE_MASK = (1 << PAGE_SHIFT) - 1;
export const MAX_INSTRUCTION_LENGTH = 15;
export const PHYSICAL_ADDRESS_BITS = 36;
export const USER_RING = 3;

export const Reg = { EAX: 0, ECX: 1, EDX: 2, EBX: 3, ESP: 4, EBP: 5, ESI: 6, EDI: 7 } as const;
export const REGISTER_COUNT = 8;
/** As a byte register, 4 is not the low part of ESP. */
export const AH = 4;

/** The six segment registers in their encoded order, then the two system ones. */
export const Seg = { ES: 0, CS: 1, SS: 2, DS: 3, FS: 4, GS: 5, LDTR: 6, TR: 7 } as const;

export const Flag = {
  CF: 1 << 0,
  ALWAYS_SET: 1 << 1,
  PF: 1 << 2,
  AF: 1 << 4,
  ZF: 1 << 6,
  SF: 1 << 7,
  TF: 1 << 8,
  IF: 1 << 9,
  DF: 1 << 10,
  OF: 1 << 11,
  IOPL: 3 << 12,
  NT: 1 << 14,
  RF: 1 << 16,
  VM: 1 << 17,
  AC: 1 << 18,
  VIF: 1 << 19,
  VIP: 1 << 20,
  ID: 1 << 21,
} as const;
export const IOPL_SHIFT = 12;
export const STATUS_FLAGS = Flag.CF | Flag.PF | Flag.AF | Flag.ZF | Flag.SF | Flag.OF;
export const ALL_FLAGS = maskOf(Flag);

export const Cr0 = {
  PE: 1 << 0,
  MP: 1 << 1,
  EM: 1 << 2,
  TS: 1 << 3,
  ET: 1 << 4,
  NE: 1 << 5,
  WP: 1 << 16,
  AM: 1 << 18,
  NW: 1 << 29,
  CD: 1 << 30,
  PG: 1 << 31,
} as const;

export const Cr4 = {
  TSD: 1 << 2,
  DE: 1 << 3,
  PSE: 1 << 4,
  PAE: 1 << 5,
  MCE: 1 << 6,
  PGE: 1 << 7,
  PCE: 1 << 8,
  OSFXSR: 1 << 9,
  OSXMMEXCPT: 1 << 10,
} as const;

export const Efer = { LME: 1 << 8, NXE: 1 << 11 } as const;

export const Vector = {
  DE: 0,
  DB: 1,
  NMI: 2,
  BP: 3,
  OF: 4,
  BR: 5,
  UD: 6,
  NM: 7,
  DF: 8,
  TS: 10,
  NP: 11,
  SS: 12,
  GP: 13,
  PF: 14,
  MF: 16,
  AC: 17,
  XM: 19,
} as const;

/** Such as `#GP`. */
export function exceptionName(vector: number): string {
  const name = Object.entries(Vector).find(([, value]) => value === vector)?.[0];
  return name ? `#${name}` : `exception ${vector}`;
}

/** The position of the lowest set bit of a named mask. */
export function bitIndex(mask: number): number {
  return 31 - Math.clz32(mask & -mask);
}

/** All the bits of a set of named masks. */
export function maskOf(bits: Record<string, number>): number {
  return Object.values(bits).reduce((all, bit) => all | bit, 0);
}
