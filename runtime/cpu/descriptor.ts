/** Selectors, and the eight-byte descriptors that they select. */

import { PAGE_MASK, PAGE_SHIFT } from "./x86.ts";

export const RPL_MASK = 3;
export const LOCAL_TABLE = 4;
export const DESCRIPTOR_BYTES = 8;

export function rplOf(selector: number): number {
  return selector & RPL_MASK;
}

/** A selector without its RPL, as an error code names it. */
export function selectorCode(selector: number): number {
  return selector & 0xffff & ~RPL_MASK;
}

export function isNull(selector: number): boolean {
  return selectorCode(selector) === 0;
}

/** The bits of a descriptor's high word. */
export const Attribute = {
  ACCESSED: 1 << 8,
  /** Writable for data, readable for code, busy for a TSS. */
  PERMISSIVE: 1 << 9,
  /** Expand-down for data, conforming for code. */
  DIRECTION: 1 << 10,
  /** For a gate or a TSS, this means 32-bit. */
  CODE: 1 << 11,
  SEGMENT: 1 << 12,
  PRESENT: 1 << 15,
  BIG: 1 << 22,
  GRANULAR: 1 << 23,
} as const;
export const DPL_SHIFT = 13;
export const DPL_BITS = RPL_MASK << DPL_SHIFT;
/** The byte of a descriptor that holds its type. */
export const TYPE_BYTE = 5;

export type SystemType =
  | "ldt"
  | "tss"
  | "busy-tss"
  | `${"call" | "task" | "interrupt" | "trap"}-gate`;

const SYSTEM_TYPES: Record<number, SystemType> = {
  0x1: "tss",
  0x2: "ldt",
  0x3: "busy-tss",
  0x4: "call-gate",
  0x5: "task-gate",
  0x6: "interrupt-gate",
  0x7: "trap-gate",
  0x9: "tss",
  0xb: "busy-tss",
  0xc: "call-gate",
  0xe: "interrupt-gate",
  0xf: "trap-gate",
};

const USABLE = Attribute.PRESENT | Attribute.SEGMENT | Attribute.PERMISSIVE | Attribute.ACCESSED;
const FULL_LIMIT = 0xf0000 | Attribute.GRANULAR;
const BASE_AND_LIMIT = 0xff0000ff | FULL_LIMIT;

export class Descriptor {
  /** What a segment register holds after a null selector is loaded. */
  static readonly NULL: Descriptor = new Descriptor(0, 0);

  /** Every offset is valid, and is its own linear address. Each system call asks, several times. */
  readonly isFlat: boolean;
  readonly isFlatData: boolean;

  constructor(
    readonly low: number,
    readonly high: number,
    /** The linear address that it was read from. */
    readonly address: number = 0,
  ) {
    this.isFlat = low === 0xffff && (high & BASE_AND_LIMIT) === FULL_LIMIT && !this.expandsDown;
    this.isFlatData = this.isFlat && this.writable;
  }

  /** All of the address space, as at start-up and after `sysenter`. */
  static flat(kind: "code" | "data", dpl: number): Descriptor {
    const type = kind === "code" ? Attribute.CODE : 0;
    return new Descriptor(0xffff, USABLE | FULL_LIMIT | Attribute.BIG | type | dpl << DPL_SHIFT);
  }

  /** The 64 KiB that a selector means in virtual-8086 mode. */
  static virtual8086(selector: number): Descriptor {
    return new Descriptor(selector << 20 | 0xffff, USABLE | RPL_MASK << DPL_SHIFT | selector >> 12);
  }

  get base(): number {
    return (this.low >>> 16 | (this.high & 0xff) << 16 | this.high & 0xff000000) >>> 0;
  }

  get limit(): number {
    const limit = this.low & 0xffff | this.high & 0xf0000;
    return this.has(Attribute.GRANULAR) ? (limit << PAGE_SHIFT | PAGE_MASK) >>> 0 : limit;
  }

  get dpl(): number {
    return this.high >> DPL_SHIFT & RPL_MASK;
  }

  get present(): boolean {
    return this.has(Attribute.PRESENT);
  }

  get big(): boolean {
    return this.has(Attribute.BIG);
  }

  get isCode(): boolean {
    return this.has(Attribute.SEGMENT | Attribute.CODE);
  }

  get isData(): boolean {
    return this.has(Attribute.SEGMENT) && !this.has(Attribute.CODE);
  }

  get conforming(): boolean {
    return this.isCode && this.has(Attribute.DIRECTION);
  }

  get expandsDown(): boolean {
    return this.isData && this.has(Attribute.DIRECTION);
  }

  get readable(): boolean {
    return this.isData || this.isCode && this.has(Attribute.PERMISSIVE);
  }

  get writable(): boolean {
    return this.isData && this.has(Attribute.PERMISSIVE);
  }

  /** The first valid offset. */
  get lowest(): number {
    return this.expandsDown ? this.limit + 1 : 0;
  }

  /** How many valid offsets there are. */
  get span(): number {
    if (!this.expandsDown) return this.limit + 1;
    return Math.max(0, (this.big ? 2 ** 32 : 2 ** 16) - this.lowest);
  }

  get systemType(): SystemType | undefined {
    return this.has(Attribute.SEGMENT) ? undefined : SYSTEM_TYPES[this.high >> 8 & 0xf];
  }

  /** The width of what a gate pushes, or of the fields of a TSS. */
  get wordSize(): 2 | 4 {
    return this.has(Attribute.CODE) ? 4 : 2;
  }

  get gateSelector(): number {
    return this.low >>> 16;
  }

  get gateOffset(): number {
    return (this.low & 0xffff | (this.wordSize === 4 ? this.high & 0xffff0000 : 0)) >>> 0;
  }

  get gateParameters(): number {
    return this.high & 0x1f;
  }

  has(attributes: number): boolean {
    return (this.high & attributes) === attributes;
  }

  differsOnlyInDpl({ low, high }: Descriptor): boolean {
    return this.low === low && ((this.high ^ high) & ~DPL_BITS) === 0;
  }

  contains(offset: number, size: number): boolean {
    return offset >= this.lowest && offset - this.lowest + size <= this.span;
  }
}
