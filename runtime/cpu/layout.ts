/**
 * Where everything of the CPU's lies in WebAssembly memory. Guest RAM begins where this ends, and
 * no guest address can point below it. Pages that are never written cost the host nothing.
 */

import { PAGE_SIZE } from "./x86.ts";

const MIB = 1 << 20;

/** The 32-bit words that generated code reads and writes. */
export const State = {
  registers: 0,
  eip: 36,
  /** The four words from which the status flags are worked out: see flags.ts. */
  flagKinds: 40,
  flagLeft: 44,
  flagRight: 48,
  flagStep: 52,
  /** EFLAGS without the status flags. */
  eflags: 56,
  /** How many more instructions may retire. */
  fuel: 60,
  /** The low word of what the retired count will be when the fuel runs out. */
  deadline: 64,
  /** Where a system instruction goes on; its TypeScript may change that. */
  nextEip: 68,
  /** The TLB of the current privilege level. */
  tlb: 72,
  cpl: 76,
  /** 0xffff for a 16-bit stack, else all ones. */
  stackMask: 80,
  cr0: 84,
  cr4: 88,
  /** Not zero when TypeScript must run before the next instruction. */
  attention: 92,
  /** Not zero while the INTR pin is raised. */
  interruptLine: 96,
  /** The low word of the retired count at which `sti` or a load of SS holds interrupts off. */
  shadow: 100,
  /**
   * Roughly the nanoseconds that slow work may still take in this run. Fuel alone would let a guest
   * keep the thread for seconds, since one instruction can cost as much as a million.
   */
  patience: 104,
  /** Instructions that the hot tier has retired in this run. */
  hotRetired: 108,
  /** The run may end early, once the fuel is down to this. */
  fuelFloor: 112,
  gdtBase: 116,
  gdtLimit: 120,
  /** The least fuel with which compiled code goes on. */
  hotFuel: 124,
  /** Not zero once the cold tier has run a transfer of control, taken or not. */
  transferred: 128,
  /** Not zero when a repeated string instruction has stopped half-way. */
  suspended: 132,
  sysenterCs: 136,
  sysenterEsp: 140,
  sysenterEip: 144,
  /** Not zero while either TLB holds entry maps for code that is not flat. */
  segmentedRings: 148,
  /** How often the CPU has entered ring 3. */
  userEntries: 152,
  timeStampHigh: 156,
  /** Only TypeScript uses it. As a field, its first large value would deoptimise most of the CPU. */
  cr2: 160,
} as const;

/** A ninth register that is always zero, for addresses with no base or no index. */
export const NO_REGISTER = 8;

export const SEGMENTS = 0x100;
export const SEGMENT_STRIDE = 64;
export const SegmentField = {
  selector: 0,
  base: 4,
  limit: 8,
  /** An access is allowed if it lies within the span, a 64-bit length, from `lowest`. */
  lowest: 16,
  readSpan: 24,
  writeSpan: 32,
  /** The eight bytes from which the rest were worked out. */
  descriptor: 40,
} as const;

/** The span of a 4 GiB segment, in which an access may wrap around the top. */
export const WRAPPING_SPAN = 2 ** 33;

export function segmentField(segment: number, field: keyof typeof SegmentField): number {
  return SEGMENTS + segment * SEGMENT_STRIDE + SegmentField[field];
}

/** 3 KiB for the x87, MMX and SSE state, which those units lay out. */
export const FLOAT_STATE = 0x400;

/** Stand-ins for an operand that is split between pages or lies outside RAM. */
export const READ_BUFFER = 0x1000;
export const WRITE_BUFFER = 0x1400;

/** The heads of the chains of decoded blocks: one word for every 16 bytes of each code page. */
export const BLOCK_BUCKETS = 1 * MIB;

/**
 * Each TLB has three tables with an entry for every linear page, so there are no tags and no
 * conflicts. An entry for reading or writing is two words: the limit, which is the first linear
 * address at which four bytes no longer fit in the page, or 0 to refuse; and the addend, which
 * turns a linear address into a place in WebAssembly memory. An entry for fetching is one word: the
 * page's entry map, or 0.
 *
 * A page with code at its start and data after it has, as its limit for writing, the offset at which
 * the code ends. Being so small, that refuses every access, unless one takes a second look.
 */
export const SUPERVISOR_TLB = 8 * MIB;
export const USER_TLB = 28 * MIB;
export const TlbTable = { read: 0, write: 8 * MIB, fetch: 16 * MIB } as const;
export const TLB_LIMIT_OFFSET = PAGE_SIZE - 3;

/**
 * For each page of code, a 16-bit region slot for each byte. A map is known by its offset from
 * here. The one at offset 0 stays empty.
 */
export const ENTRY_MAPS = 48 * MIB;
export const ENTRY_MAP_BYTES = 2 * PAGE_SIZE;
export const ENTRY_MAPS_END = 104 * MIB;

/** Decoded blocks, one after another. */
export const BLOCKS = ENTRY_MAPS_END;
export const CPU_AREA_END = 160 * MIB;

/** The two tables of functions: the cold tier's handlers, which grows, and the hot tier's regions. */
export const HANDLER_TABLE = 0;
export const REGION_TABLE = 1;
export const TABLE_SIZES = [1 << 10, 1 << 16] as const;
