/** The cold tier's code: one handler for each form of each opcode, made when it is needed. */

import type { Core } from "../core.ts";
import { Draft, type Instruction } from "../decoder.ts";
import { Emitter, type Field, hostFunction, isFlatSegment, type Tier } from "../emitter.ts";
import { Fault } from "../fault.ts";
import { Flags } from "../flags.ts";
import { HANDLER_TABLE, State, WRITE_BUFFER } from "../layout.ts";
import { Access, type AccessName } from "../linear-memory.ts";
import { Memo } from "../memo.ts";
import { liesBeyondCode, misses } from "../tlb-lookup.ts";
import type { Opcode } from "../opcode.ts";
import { type FunctionBuilder, intCell, peek } from "../wasm/function.ts";
import { type Subroutine, subroutine } from "../wasm/routine.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { Seg, type Size } from "../x86.ts";
import { handlers } from "./calling.ts";
import { commonForms } from "./common-forms.ts";
import { handlerOf, noteJump, readField, RECORD_BYTES } from "./records.ts";

/** Roughly what a system instruction costs, or the rare path of another, in nanoseconds. */
const SYSTEM_COST = 100;

/** Gives 0 after a fault. */
const reachSlowly = hostFunction(["i32", "i32", "i32"], "i32", (core, linear, size, access) => {
  const place = core.memory.tryToReach(linear >>> 0, size, access, core.state.isUser);
  if (!(place instanceof Fault)) return place;
  core.abandon(place);
  return 0;
});
const commit = hostFunction([], undefined, (core) => core.memory.commit());
const endOfBlock = subroutine("end of block", handlers.params, undefined, () => {});

function usesFlatSegment({ segmented, segment }: Instruction): boolean {
  return !segmented && isFlatSegment(segment);
}

/** Its TypeScript may change `State.nextEip`. */
function choosesNextEip({ flow }: Opcode): boolean {
  return flow === "system" || flow === "system call" || flow === "system return";
}

/** All state stays in memory, and operands are read from the record. */
class ColdTier implements Tier {
  readonly eip: I32;
  readonly fuel = peek("i32", State.fuel);
  readonly tlb = peek("i32", State.tlb);
  readonly memo = new Memo();
  readonly #m: Emitter;

  constructor(
    private readonly f: FunctionBuilder,
    private readonly record: I32,
    private readonly example: Instruction,
  ) {
    this.eip = f.load("i32", State.eip);
    this.#m = new Emitter(f, new Flags(f), example, this);
  }

  emit(): void {
    const { opcode } = this.example;
    if (choosesNextEip(opcode)) this.f.store("i32", State.nextEip, this.#m.nextEip);
    opcode.emit(this.#m);
    this.retire(!opcode.flow);
  }

  field(name: Field): I32 {
    const { example } = this;
    if (name === "segment" && usesFlatSegment(example)) return i32(Seg.DS);
    if (name === "immediate" && example.opcode.constantImmediate) return i32(example.immediate);
    return readField(this.record, name);
  }

  readRegister(index: I32, size: Size): I32 {
    return this.f.load(intCell(size), registerOffset(index, size), State.registers);
  }

  writeRegister(index: I32, size: Size, value: I32): void {
    this.f.store(intCell(size), registerOffset(index, size), value, State.registers);
  }

  escape(trouble: I32, handle: () => void): void {
    this.f.ifRarely(trouble, handle);
  }

  locate(linear: I32, size: number, access: AccessName): I32 {
    const { f } = this;
    const entry = this.#m.probe(access, linear);
    const pointer = f.variable(linear.add(entry.addend));
    f.ifRarely(misses(entry, linear.add(size - 4)), () => {
      f.if(access === "read" ? i32(1) : liesBeyondCode(entry, linear, size).isZero(), () => {
        pointer.set(f.call(reachSlowly, linear, size, Access[access]));
        f.if(pointer.value.isZero(), () => f.return());
      });
    });
    return pointer.value;
  }

  commit(pointer: I32): void {
    this.f.ifRarely(pointer.eq(WRITE_BUFFER), () => this.f.call(commit));
  }

  fork(emit: (arm: (body: () => void) => () => void) => void): void {
    emit((body) => body);
  }

  retire(continuesBlock = false): void {
    const { f } = this;
    const { flow } = this.example.opcode;
    const { flags, transfer, nextEip } = this.#m;
    if (!continuesBlock && !transfer) this.#m.spend(SYSTEM_COST);
    flags.store();
    if (transfer) f.store("i32", State.transferred, 1);
    if (flow === "indirect jump") noteJump(f, this.record, transfer!.target.sub(this.eip));
    const onward = choosesNextEip(this.example.opcode) ? peek("i32", State.nextEip) : nextEip;
    f.store(
      "i32",
      State.eip,
      transfer ? select(transfer.condition, transfer.target, onward) : onward,
    );
    const fuel = f.let(this.fuel.sub(1));
    f.store("i32", State.fuel, fuel);
    if (continuesBlock) {
      const following = this.record.add(RECORD_BYTES);
      f.if(fuel, () => f.tailCall(handlers, handlerOf(following), following));
    }
    f.return();
  }
}

/** Byte registers 4 to 7 are the second bytes of registers 0 to 3. */
function registerOffset(index: I32, size: Size): I32 {
  return size === 1 ? index.and(3).shl(2).add(index.shr(2)) : index.shl(2);
}

/** Tells apart the instructions of one opcode that cannot share a handler. */
function formKey(instruction: Instruction): number {
  const { opcode, size, addressSize, isMemory, repeat, segmented, immediate } = instruction;
  // These leave out what they do not use, or their handlers could outnumber a record's 16 bits.
  const sparing = opcode.constantImmediate;
  const operand = sparing ? immediate & 0xff : size >> 1;
  const isWide = addressSize === 4 && (isMemory || !sparing);
  const flatness = segmented ? 2 : +usesFlatSegment(instruction);
  const repetition = repeat === "none" ? 0 : repeat === "rep" ? 1 : 2;
  return ((operand * 3 + repetition) * 3 + flatness) << 2 | +isWide << 1 | +isMemory;
}

/** Shared by all the CPUs of a process, and by the opcodes that mean the same. */
const written = new Map<Opcode["emit"], Subroutine[]>();

function makeHandler(instruction: Instruction): Subroutine {
  // The handler may be built later, when the decoder has used the instruction's draft again.
  const example = Object.assign(new Draft(), instruction);
  return subroutine(
    `cold ${example.opcode.name}`,
    handlers.params,
    undefined,
    (f, record) => new ColdTier(f, record, example).emit(),
  );
}

function handlerFor(example: Instruction): Subroutine {
  return written.getOrInsert(example.opcode.emit, [])[formKey(example)] ??= makeHandler(example);
}

/** These are made all at once, since a module costs more than the handler in it. */
let commonHandlers: readonly Subroutine[] | undefined;
/** A run of a few instructions, such as a kernel's trial, should not wait for them. */
const SLOTS_BEFORE_COMMON = 4;

/** The handlers that one CPU has needed so far. */
export class HandlerTable {
  /** For each meaning, the slots of its forms. */
  readonly #slots = new Map<Opcode["emit"], number[]>();
  #slotsUsed = 0;

  constructor(private readonly core: Core) {
    // Slot 0, which a record of zeros leads to.
    this.#install(endOfBlock);
  }

  slotFor(instruction: Instruction): number {
    const { emit } = instruction.opcode;
    const slots = this.#slots.get(emit) ?? this.#slots.getOrInsert(emit, []);
    return slots[formKey(instruction)] ??= this.#install(handlerFor(instruction));
  }

  #install(handler: Subroutine): number {
    const { linker } = this.core;
    const table = linker.tables[HANDLER_TABLE];
    const slot = this.#slotsUsed++;
    if (slot === SLOTS_BEFORE_COMMON) {
      commonHandlers ??= [...new Set(commonForms().map(handlerFor))];
      linker.linkTogether(commonHandlers);
    }
    if (slot === table.length) table.grow(slot);
    table.set(slot, linker.link(handler));
    return slot;
  }
}
