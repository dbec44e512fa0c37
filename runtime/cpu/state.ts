/** The CPU's registers, as TypeScript sees them. Those that generated code uses live in memory. */

import type { DescriptorTable } from "../roles.ts";
import { Descriptor } from "./descriptor.ts";
import {
  SEGMENT_STRIDE,
  SegmentField,
  segmentField,
  SEGMENTS,
  State,
  WRAPPING_SPAN,
} from "./layout.ts";
import { Flag, IOPL_SHIFT, REGISTER_COUNT, Seg, USER_RING } from "./x86.ts";

const SEGMENT_COUNT = Object.keys(Seg).length;
const MORE_THAN_ANY_FUEL = 0x7fffffff;

export class CpuState {
  /** All of WebAssembly memory, guest RAM included. */
  readonly view: DataView;
  readonly bytes: Uint8Array;
  readonly words: Int32Array;
  /** The general registers, by `Reg`. */
  readonly registers: Uint32Array;
  readonly #segments: Descriptor[] = Array(SEGMENT_COUNT).fill(Descriptor.NULL);

  cr3 = 0;
  efer = 0;

  idtr: DescriptorTable = { base: 0, limit: 0 };
  #deadline = 0;

  constructor({ buffer }: WebAssembly.Memory) {
    this.view = new DataView(buffer);
    this.bytes = new Uint8Array(buffer);
    this.words = new Int32Array(buffer);
    this.registers = new Uint32Array(buffer, State.registers, REGISTER_COUNT);
    this.bytes.fill(0, 0, SEGMENTS + SEGMENT_COUNT * SEGMENT_STRIDE);
  }

  /** Reads the word at an address from `State`. */
  get(address: number): number {
    return this.words[address >> 2];
  }

  set(address: number, value: number): void {
    this.words[address >> 2] = value;
  }

  get eip(): number {
    return this.get(State.eip) >>> 0;
  }

  /** Jumps, whether between instructions or from within a system instruction. */
  set eip(value: number) {
    this.set(State.eip, value);
    this.set(State.nextEip, value);
  }

  /** Within a system instruction, the address of the one after it. */
  get nextEip(): number {
    return this.get(State.nextEip) >>> 0;
  }

  get cpl(): number {
    return this.get(State.cpl);
  }

  get isUser(): boolean {
    return this.cpl === USER_RING;
  }

  get cr0(): number {
    return this.get(State.cr0) >>> 0;
  }

  get cr2(): number {
    return this.get(State.cr2) >>> 0;
  }

  set cr2(address: number) {
    this.set(State.cr2, address);
  }

  get cr4(): number {
    return this.get(State.cr4);
  }

  get gdtr(): DescriptorTable {
    return { base: this.get(State.gdtBase) >>> 0, limit: this.get(State.gdtLimit) };
  }

  set gdtr({ base, limit }: DescriptorTable) {
    this.set(State.gdtBase, base);
    this.set(State.gdtLimit, limit);
  }

  get iopl(): number {
    return (this.get(State.eflags) & Flag.IOPL) >> IOPL_SHIFT;
  }

  /** Tests any flag but a status flag. */
  hasFlag(flag: number): boolean {
    return (this.get(State.eflags) & flag) !== 0;
  }

  clearFlags(flags: number): void {
    this.set(State.eflags, this.get(State.eflags) & ~flags);
  }

  get retired(): number {
    return this.#deadline - this.get(State.fuel);
  }

  set retired(count: number) {
    this.#deadline = count + this.get(State.fuel);
  }

  /** Whether the last instruction holds interrupts off until after the next. */
  get inShadow(): boolean {
    return this.get(State.shadow) === (this.retired | 0);
  }

  /** CS:EIP as a linear address. */
  linearOf(eip: number): number {
    return (this.get(segmentField(Seg.CS, "base")) + eip) >>> 0;
  }

  /** Sets how many more instructions may retire, without disturbing the count. */
  refuel(fuel: number): void {
    this.#deadline = this.retired + fuel;
    this.set(State.deadline, this.#deadline);
    this.set(State.fuel, fuel);
  }

  /** Brings control back to TypeScript once the current instruction is done. */
  requestAttention(): void {
    this.set(State.attention, 1);
    if (this.get(State.fuel) > 1) this.refuel(1);
  }

  /** Accounts for slow work. Once patience is out, the run ends at the next branch. */
  spend(nanoseconds: number): void {
    const left = this.get(State.patience) - nanoseconds;
    this.set(State.patience, left);
    if (left <= 0) this.set(State.hotFuel, MORE_THAN_ANY_FUEL);
  }

  selector(segment: number): number {
    return this.get(SEGMENTS + segment * SEGMENT_STRIDE + SegmentField.selector);
  }

  /** The hidden part of a segment register. Generated code may have loaded it behind our back. */
  segment(segment: number): Descriptor {
    const at = SEGMENTS + segment * SEGMENT_STRIDE + SegmentField.descriptor;
    const known = this.#segments[segment];
    if (known.low === this.get(at) && known.high === this.get(at + 4)) return known;
    return this.#segments[segment] = new Descriptor(this.get(at), this.get(at + 4));
  }

  /** Fills a segment register, with no checks. */
  setSegment(segment: number, selector: number, descriptor: Descriptor): void {
    const record = SEGMENTS + segment * SEGMENT_STRIDE;
    const old = this.segment(segment);
    this.#segments[segment] = descriptor;
    this.set(record + SegmentField.selector, selector & 0xffff);
    this.set(record + SegmentField.descriptor, descriptor.low);
    this.set(record + SegmentField.descriptor + 4, descriptor.high);
    if (descriptor.differsOnlyInDpl(old)) return;
    this.set(record + SegmentField.base, descriptor.base);
    this.set(record + SegmentField.limit, descriptor.limit);
    this.set(record + SegmentField.lowest, descriptor.lowest);
    const span = descriptor.span === 2 ** 32 ? WRAPPING_SPAN : descriptor.span;
    this.#setSpan(record + SegmentField.readSpan, descriptor.readable ? span : 0);
    this.#setSpan(record + SegmentField.writeSpan, descriptor.writable ? span : 0);
    if (segment === Seg.SS) this.set(State.stackMask, descriptor.big ? -1 : 0xffff);
  }

  #setSpan(address: number, span: number): void {
    this.set(address, span);
    this.set(address + 4, span / 2 ** 32);
  }
}
