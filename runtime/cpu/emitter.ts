/**
 * The vocabulary in which each instruction's meaning is written, once, for both tiers.
 *
 * One rule keeps faults precise: **an instruction does all that can fail before it changes a
 * register, a flag or any other state.** The hot tier leans on the same rule. It handles no trouble
 * itself: it leaves, and the cold tier runs that instruction again from the start.
 */

import type { Core } from "./core.ts";
import { Fault } from "./fault.ts";
import type { Flags } from "./flags.ts";
import { SEGMENT_STRIDE, SegmentField, segmentField, SEGMENTS, State } from "./layout.ts";
import type { AccessName } from "./linear-memory.ts";
import type { Memo } from "./memo.ts";
import { lookUp, tableFor, type TlbEntry } from "./tlb-lookup.ts";
import { type FunctionBuilder, intCell, peek } from "./wasm/function.ts";
import type { HostFunction } from "./wasm/routine.ts";
import { type I32, i32, select, type ValueType } from "./wasm/value.ts";
import { Reg, Seg, type Size, Vector } from "./x86.ts";

/** What decides the shape of an instruction's code. The cold tier has a handler for each. */
export interface Form {
  readonly size: Size;
  readonly addressSize: 2 | 4;
  /** ModRM names memory, not a register. */
  readonly isMemory: boolean;
  readonly repeat: "none" | "rep" | "repne";
  /** Some of CS, SS, DS and ES are not flat and 32-bit, so bases and limits count. */
  readonly segmented: boolean;
}

/** The parts of an instruction that are constants in the hot tier and data in the cold one. */
export type Field =
  | "length"
  | "modrm"
  | "reg"
  | "rm"
  | "segment"
  | "base"
  | "index"
  | "scale"
  | "displacement"
  | "immediate"
  | "secondImmediate";

/** All in which the two tiers differ. */
export interface Tier {
  /** The address of this instruction. */
  readonly eip: I32;
  /** The fuel before this instruction. */
  readonly fuel: I32;
  readonly tlb: I32;
  readonly memo: Memo;
  field(name: Field): I32;
  readRegister(index: I32, size: Size): I32;
  writeRegister(index: I32, size: Size, value: I32): void;
  /** If `trouble`, the cold tier runs `handle`, and the hot tier leaves for the cold one. */
  escape(trouble: I32, handle: () => void): void;
  /** The place in WebAssembly memory of an operand. It escapes if the TLB does not know. */
  locate(linear: I32, size: number, access: AccessName): I32;
  /** Ends the instruction and its block, within the `handle` of an escape. */
  retire(): void;
  /** Completes a store to a pointer that `locate` gave. */
  commit(pointer: I32): void;
  /** Brackets code that may not run, in which `arm` marks each alternative. */
  fork(emit: (arm: (body: () => void) => () => void) => void): void;
}

/** An integer in a register or in memory. It reads zero-extended, and a write truncates. */
export interface Operand {
  get(): I32;
  set(value: I32): void;
}

/** Guest memory that has passed every check, as contiguous bytes of WebAssembly memory. */
export interface Span {
  readonly pointer: I32;
  /** Call it after storing, since the bytes may be a stand-in for a device or for two pages. */
  commit(): void;
}

/** Where an operand lies. What is left out is taken from the instruction. */
export interface Address {
  readonly segment?: I32 | number;
  readonly offset?: I32;
}

/**
 * Declares TypeScript for generated code to call through `m.f.call`. In the hot tier, registers and
 * flags are stale during the call and it must not fault; so only a system instruction, or the
 * `handle` of `m.rarely`, may call one that touches those or guest memory.
 */
export function hostFunction<
  const Params extends readonly ValueType[],
  Result extends ValueType | undefined,
>(
  params: Params,
  result: Result,
  run: HostFunction<Core, Params, Result>["run"],
): HostFunction<Core, Params, Result> {
  return { params, result, run };
}

const raise = hostFunction(["i32"], undefined, (core, vector) => core.abandon(new Fault(vector)));

export function isFlatSegment(segment: number | undefined): boolean {
  return segment === Seg.DS || segment === Seg.SS || segment === Seg.ES;
}

/** Emits one instruction. */
export class Emitter {
  /** Set by an instruction that may go elsewhere than to the next one. */
  transfer: { readonly target: I32; readonly condition: I32 } | undefined;
  readonly #tier: Tier;
  #offset: I32 | undefined;

  constructor(
    readonly f: FunctionBuilder,
    readonly flags: Flags,
    readonly form: Form,
    tier: Tier,
  ) {
    this.#tier = tier;
  }

  /** The operand size. */
  get size(): Size {
    return this.form.size;
  }

  get isMemory(): boolean {
    return this.form.isMemory;
  }

  get memo(): Memo {
    return this.#tier.memo;
  }

  get eip(): I32 {
    return this.#tier.eip;
  }

  get nextEip(): I32 {
    return this.eip.add(this.field("length"));
  }

  /** The low word of the retired count, once this instruction is done. */
  get retired(): I32 {
    return peek("i32", State.deadline).sub(this.#tier.fuel).add(1);
  }

  /** The `reg` field of ModRM, or the register in the opcode. */
  get regIndex(): I32 {
    return this.field("reg");
  }

  /** The `rm` field of ModRM. */
  get rmIndex(): I32 {
    return this.field("rm");
  }

  get immediate(): I32 {
    return this.field("immediate");
  }

  field(name: Field): I32 {
    return this.#tier.field(name);
  }

  /** Reads a word of the CPU's state. */
  state(name: keyof typeof State): I32 {
    return this.f.load("i32", State[name]);
  }

  /** Lets TypeScript see how many instructions have retired, which the virtual clock goes by. */
  publishCount(): void {
    this.f.store("i32", State.fuel, this.#tier.fuel);
  }

  /** Accounts for slow work in the cold tier, and gives the patience that is left. */
  spend(nanoseconds: I32 | number): I32 {
    const left = this.f.let(this.state("patience").sub(nanoseconds));
    this.f.store("i32", State.patience, left);
    return left;
  }

  register(index: I32 | number, size: Size = this.size): Operand {
    return {
      get: () => this.#tier.readRegister(i32(index), size),
      set: (value) => this.#tier.writeRegister(i32(index), size, value),
    };
  }

  /** The general register named by `regIndex`. */
  reg(size: Size = this.size): Operand {
    return this.register(this.regIndex, size);
  }

  /** The ModRM operand, to be either read or written. */
  rm(size: Size = this.size): Operand {
    return this.isMemory ? this.memory(size) : this.register(this.rmIndex, size);
  }

  /** An integer in memory, to be either read or written. */
  memory(size: Size, address: Address = {}): Operand {
    return {
      get: () => this.#within(this.reach("read", size, address), size).get(),
      set: (value) => this.#within(this.reach("write", size, address), size).set(value),
    };
  }

  /** The ModRM operand, to be read and then written. Memory is checked now, for both. */
  target(size: Size = this.size, address: Address = {}): Operand {
    return this.isMemory ? this.#within(this.reach("modify", size, address), size) : this.rm(size);
  }

  /** The effective address of the ModRM operand. */
  offset(): I32 {
    if (this.#offset) return this.#offset;
    const base = this.register(this.field("base"), 4).get();
    const index = this.register(this.field("index"), 4).get();
    const sum = base.add(index.shl(this.field("scale"))).add(this.field("displacement"));
    return this.#offset = this.f.letSum(sum.truncate(this.form.addressSize));
  }

  /** The address `distance` bytes past the ModRM operand. */
  beyond(distance: I32 | number): Address {
    return { offset: this.offset().add(distance).truncate(this.form.addressSize) };
  }

  /** Checks `size` bytes against their segment, and gives their linear address. */
  linear(access: AccessName, size: number, address: Address = {}): I32 {
    const offset = this.f.letSum(address.offset ?? this.offset());
    const segment = i32(address.segment ?? this.field("segment"));
    if (this.isFlat(segment)) return offset;
    const record = this.f.let(segment.mul(SEGMENT_STRIDE));
    const span = access === "read" ? SegmentField.readSpan : SegmentField.writeSpan;
    const end = offset.sub(peek("i32", record, SEGMENTS + SegmentField.lowest)).widen().add(size);
    const vector = select(segment.eq(Seg.SS), Vector.SS, Vector.GP);
    this.faultIf(end.gt(peek("i64", record, SEGMENTS + span)), vector);
    return this.f.let(offset.add(this.segmentBase(segment)));
  }

  segmentBase(segment: I32): I32 {
    return peek("i32", segment.mul(SEGMENT_STRIDE), SEGMENTS + SegmentField.base);
  }

  /** Whether offsets in a segment are known to be linear addresses, with nothing to check. */
  isFlat(segment: I32): boolean {
    return !this.form.segmented && isFlatSegment(segment.constant);
  }

  /**
   * Makes up to 512 bytes of guest memory ready for an access. With `write` the caller must store
   * all of them, and with `modify` it need not. An `alignment` that is not met raises #GP.
   */
  reach(access: AccessName, size: number, address: Address = {}, alignment = 1): Span {
    if (alignment > 1) {
      const segment = i32(address.segment ?? this.field("segment"));
      const base = this.isFlat(segment) ? 0 : this.segmentBase(segment);
      this.faultIf((address.offset ?? this.offset()).add(base).and(alignment - 1), Vector.GP);
    }
    const pointer = this.#tier.locate(this.linear(access, size, address), size, access);
    return { pointer, commit: () => this.#tier.commit(pointer) };
  }

  /** Looks in the TLB, and no further. */
  probe(access: AccessName, linear: I32): TlbEntry {
    return lookUp(this.f, tableFor(this.#tier.tlb, access), linear);
  }

  /** A cursor on the stack, at ESP or at `top`. */
  stack(top?: I32): Stack {
    return new Stack(this, top);
  }

  /** Runs `then` if `condition` is not zero. Unlike in `f.if`, it may set registers and flags. */
  when(condition: I32, then: () => void, otherwise?: () => void): void {
    if (condition.constant !== undefined) return this.f.if(condition, then, otherwise);
    this.flags.save();
    const before = this.flags.known;
    const offset = this.#offset;
    let flagsChanged = false;
    const saving = (body: () => void) => (): void => {
      body();
      this.#offset = offset;
      flagsChanged ||= this.flags.known !== before;
      this.flags.save();
      this.flags.known = before;
    };
    this.#tier.fork((arm) => {
      this.f.if(condition, arm(saving(then)), otherwise && arm(saving(otherwise)));
    });
    if (flagsChanged) this.flags.known = {};
  }

  /** Raises an exception, with an error code of 0 if it has one. */
  faultIf(condition: I32, vector: I32 | number): void {
    this.#tier.escape(condition, () => {
      this.f.call(raise, vector);
      this.f.return();
    });
  }

  /** If `condition` holds, `handle` is all the rest of the instruction, in the cold tier only. */
  rarely(condition: I32, handle: () => void): void {
    this.#tier.escape(condition, () => {
      const [known, offset] = [this.flags.known, this.#offset];
      handle();
      this.#tier.retire();
      [this.flags.known, this.#offset] = [known, offset];
    });
  }

  /** Goes to `target` after this instruction. It can fault, so call it before changing anything. */
  jump(target: I32, condition: I32 = i32(1)): void {
    target = target.truncate(this.size);
    if (this.form.segmented) {
      const limit = peek("i32", segmentField(Seg.CS, "limit"));
      this.faultIf(select(condition, target.gt(limit), 0), Vector.GP);
    }
    this.transfer = { target, condition };
  }

  #within({ pointer, commit }: Span, size: Size): Operand {
    return {
      get: () => this.f.load(intCell(size), pointer),
      set: (value) => {
        this.f.store(intCell(size), pointer, value);
        commit();
      },
    };
  }
}

/** Pushes and pops without moving ESP, so that a fault half-way leaves it as it was. */
export class Stack {
  readonly #m: Emitter;
  readonly #esp: I32;
  readonly #mask: I32;
  #top: I32;

  constructor(m: Emitter, top?: I32) {
    this.#m = m;
    this.#esp = m.register(Reg.ESP, 4).get();
    this.#mask = m.form.segmented ? m.state("stackMask") : i32(-1);
    this.#top = top ?? this.#esp;
  }

  /** What ESP would be now. A 16-bit stack leaves its upper half alone. */
  get pointer(): I32 {
    return this.#top.and(this.#mask).or(this.#esp.and(this.#mask.not()));
  }

  /** The top of the stack. */
  get address(): Address {
    return { segment: Seg.SS, offset: this.#top.and(this.#mask) };
  }

  move(distance: I32 | number): this {
    this.#top = this.#m.f.letSum(this.#top.add(distance));
    return this;
  }

  push(value: I32): this {
    const { size } = this.#m;
    this.#m.memory(size, this.move(-size).address).set(value);
    return this;
  }

  pop(): I32 {
    const { size } = this.#m;
    const value = this.#m.memory(size, this.address).get();
    this.move(size);
    return value;
  }

  commit(): void {
    this.#m.register(Reg.ESP, 4).set(this.pointer);
  }
}
