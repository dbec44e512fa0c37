/** The state that one instruction starts from: its operands aimed at the arena and filled. */

import type { Instruction, MemoryOperand } from "./disassembly.ts";
import { type Form, TRANSCENDENTAL } from "./forms.ts";
import { Random } from "./random.ts";
import {
  type Code,
  CS,
  DS,
  EBP,
  ECX,
  EDX,
  ESP,
  Flag,
  Fx,
  INEXACT,
  type Input,
  SEGMENTS,
  SS,
  STATUS_FLAGS,
  TINY,
  toBytes,
  USER_FLAGS,
} from "./state.ts";
import { Values } from "./values.ts";
import * as world from "./world.ts";
import { offsetIn, PAGE, PAGES, placeOf, type Segment } from "./world.ts";

/** One encoding of a form, in its place. */
export interface Subject {
  readonly form: Form;
  readonly instruction: Instruction;
  readonly code: Code;
  readonly cs: Segment;
  /** Whether its data segments should start at the arena, and not at 0. */
  readonly based: boolean;
  /** Whether it may fault whatever its input. */
  readonly doomed: boolean;
}

/**
 * What may make a case fault: an operand at the edge of a page or segment, a segment or selector
 * unfit for the job, or a mode (alignment checks, or a pending x87 exception).
 */
export type Hazard = "none" | "place" | "segment" | "mode";

/** Where the operands came to lie in the arena. */
export interface Operands {
  readonly memory: readonly number[];
  readonly stack: number;
}

const UNFIT_SEGMENTS = [world.NULL_SEGMENT, world.READ_ONLY_DATA, world.CODE_16];
const STRING_BYTES = 48;
/** The data types that are accessed one part after another. */
export const IN_PARTS = /^(SegPtr|Bound|Fpu|Fxsave|Float80|Bcd)/;
const SELECTOR_IN_WIDE_SLOT = /^((Push|Pop)d_.S|Call_(ptr|m)1632|Retfd.*)$/;

/** A place in the code pages that holds an int3, or now and then one that cannot be executed. */
function jumpTarget(random: Random, safe: boolean): number {
  if (safe) return world.CODE_START + random.pick([0, PAGE + 0x400]) + random.below(0x100);
  return random.pick([world.SAFE_START, world.HOLE_START, world.CODE_END - 1, world.CODE_END]);
}

/** A selector and an offset. */
export function farTarget(random: Random, safe: boolean): [number, number] {
  const segment = random.pick(world.CODE_SEGMENTS);
  const selector = safe || random.chance(0.5) ? segment.selector : random.pick(world.SELECTORS);
  return [selector, offsetIn(segment, jumpTarget(random, safe || random.chance(0.7)))];
}

export function randomFlags(random: Random): number {
  return USER_FLAGS | random.uint32() & (STATUS_FLAGS | Flag.DF | Flag.ID);
}

export function makeInput(
  random: Random,
  subject: Subject,
  hazard: Hazard,
): { input: Input; operands: Operands } {
  const builder = new InputBuilder(random, subject, hazard);
  return { operands: builder.build(), input: builder.input };
}

let idleFx: Uint8Array | undefined;

class InputBuilder {
  readonly input: Input;
  #random: Random;
  #values: Values;
  #subject: Subject;
  #instruction: Instruction;
  #hazard: Hazard;

  constructor(random: Random, subject: Subject, hazard: Hazard) {
    this.#random = random;
    this.#values = new Values(random);
    this.#subject = subject;
    this.#instruction = subject.instruction;
    this.#hazard = hazard;
    this.input = {
      registers: Array.from({ length: 8 }, () => this.#values.register()),
      eip: offsetIn(subject.cs, subject.code.place),
      eflags: randomFlags(random),
      segments: this.#segments(),
      fx: this.#fx(),
      memory: new Map(),
    };
  }

  build(): Operands {
    const { memory, usesStack, dataSize } = this.#instruction;
    const atRisk = this.#hazard === "place"
      ? this.#random.below(memory.length + +usesStack || 1)
      : -1;
    if (this.#hazard === "mode" && this.#subject.form.unit === "integer") {
      this.input.eflags |= Flag.AC;
    }
    if (usesStack) this.#aimStack(atRisk === memory.length);
    this.#shapeRegisters();
    memory.forEach((operand, index) => {
      const segment = this.input.segments[operand.segment];
      this.#aim(operand, offsetIn(segment, this.#place(segment, dataSize, index === atRisk)));
    });

    const operands = {
      memory: memory.map((operand) => this.#locate(operand)),
      stack: this.#stack(),
    };
    if (usesStack) this.#fill(operands.stack, this.#stackContents());
    const contents = memory.length ? this.#operandContents() : [];
    operands.memory.forEach((place, index) => {
      // The second operand of a string instruction is the first with one difference.
      if (index) contents[this.#random.below(contents.length)] ^= 0x81;
      this.#fill(place - (this.#instruction.isString ? STRING_BYTES / 2 : 0), contents);
    });
    return operands;
  }

  #segments(): Segment[] {
    const random = this.#random;
    const { cs, based, instruction } = this.#subject;
    const [operand] = instruction.memory;
    // Code compiled for flat segments must notice when they are no longer flat.
    const aimable = !operand || operand.base !== undefined && operand.addressBits === 32;
    const choices = aimable && random.chance(0.15)
      ? [...world.BASED_DATA, world.WRAPPED_DATA, world.FLAT_DATA]
      : based
      ? world.BASED_DATA
      : [world.FLAT_DATA];
    const segments = SEGMENTS.map((_, index) => index === CS ? cs : random.pick(choices));
    const victim = operand ? random.pick(instruction.memory).segment : DS;
    if (this.#hazard === "segment" && victim !== CS && victim !== SS) {
      segments[victim] = random.pick(UNFIT_SEGMENTS);
    }
    return segments;
  }

  #fx(): Uint8Array {
    const { mnemonic, unit } = this.#subject.form;
    const { dataType } = this.#instruction;
    if (unit === "integer") return idleFx ??= new Values(new Random("idle")).fxImage("Float80", "");
    const lanes = /Packed|Float|Int/.test(dataType) ? dataType : "Float32";
    const stType = unit === "x87" ? "Float80" : unit === "mmx" ? lanes : "Int32";
    const image = this.#values.fxImage(stType, lanes, this.#hazard === "mode");
    const setTop = (low: number, high: number) =>
      image.set(toBytes(this.#values.extendedBetween(low, high), 10), Fx.st);
    // Outside a small range the results of these two are undefined.
    if (mnemonic === "f2xm1") setTop(this.#random.pick([-70, -4]), 0);
    if (mnemonic === "fyl2xp1") setTop(this.#random.pick([-70, -5]), -2);
    // Whether a transcendental result is inexact or tiny depends on the algorithm.
    if (TRANSCENDENTAL.test(mnemonic) && this.#hazard !== "mode") {
      image[Fx.control] |= INEXACT | TINY;
    }
    // Whether a byte that its mask leaves out can fault is implementation-dependent.
    if (mnemonic.startsWith("maskmov") && this.#hazard !== "none") {
      for (let start = Fx.st; start < Fx.size; start += 16) {
        image.fill(0xa5, start, start + (start < Fx.xmm ? 8 : 16));
      }
    }
    return image;
  }

  /** Makes the registers that hold counts, selectors and targets plausible. */
  #shapeRegisters(): void {
    const random = this.#random;
    const { registers } = this.input;
    const { mnemonic, form, repeats, memory, registers: [first, second] } = this.#instruction;
    const setLow = (register: number, value: number) =>
      registers[register] = (registers[register] & ~0xffff | value) >>> 0;
    if (repeats) {
      const count = random.pick([0, 1, 2, random.below(8), random.below(70)]);
      if (memory[0].addressBits === 16) setLow(ECX, count);
      else registers[ECX] = count;
    } else if (/^(loop|je?cxz)/.test(mnemonic) && random.chance(0.6)) {
      registers[ECX] = random.pick([0, 1, 2, 0x1_0000, 0x1_0001]);
    } else if (/div$/.test(mnemonic) && !mnemonic.startsWith("f") && random.chance(0.6)) {
      registers[EDX] = random.pick([0, 0, 1, 0xffff_ffff]);
    } else if (/^bt[crs]?$/.test(mnemonic) && memory.length && second !== undefined) {
      registers[second] = random.between(-0x800, 0x800) >>> 0;
    } else if (/^(Jmp|Call)_rm/.test(form) && first !== undefined) {
      registers[first] = this.#nearTarget();
    } else if (this.#takesSelector() && !memory.length) {
      const source = second ?? first;
      if (source !== undefined) setLow(source, this.#selector());
    }
  }

  #takesSelector(): boolean {
    return /^(Mov_Sreg|Lar|Lsl|Ver[rw]|Pop[wd]_.S$)/.test(this.#instruction.form);
  }

  #readsSelector(): boolean {
    const { mnemonic, dataType } = this.#instruction;
    return this.#takesSelector() || /^(retf|iret)/.test(mnemonic) || dataType.startsWith("SegPtr");
  }

  #selector(): number {
    const safe = this.#hazard === "place" || this.#random.chance(0.3);
    if (safe && this.#random.chance(0.5)) return world.FLAT_DATA.selector;
    return safe ? this.#random.pick(world.BASED_DATA).selector : this.#random.pick(world.SELECTORS);
  }

  #nearTarget(): number {
    return offsetIn(this.#subject.cs, jumpTarget(this.#random, this.#hazard !== "segment"));
  }

  /** The places where an access starts to fault. */
  #edges(segment: Segment): number[] {
    const { memory, dataType } = this.#instruction;
    // The read-only page holds noise, which as a selector would be a second reason to fault.
    const edges = this.#readsSelector() ? [] : [world.READ_ONLY_START, world.HOLE_START];
    edges.push(world.ARENA_SIZE);
    if (segment.limit < world.ARENA_SIZE) edges.push(placeOf(segment, segment.limit + 1));
    // Whether the later parts of an operand wrap around at 64 KiB is up to the processor.
    const mayWrap = memory[0]?.addressBits === 16 && IN_PARTS.test(dataType);
    return edges.filter((edge) => !mayWrap || edge < world.ARENA_SIZE);
  }

  #place(segment: Segment, size: number, atRisk: boolean): number {
    const random = this.#random;
    // Processors differ on whether they touch the unused end of an fxsave image.
    const straddle = random.between(0, Math.min(Math.max(size, 2), Fx.size - 16));
    const edges = atRisk ? this.#edges(segment) : [];
    if (edges.length) {
      const place = random.pick(edges) - straddle;
      return size >= 16 && random.chance(0.5) ? place & ~15 : place;
    }
    const aligned = random.chance(size >= 16 ? 0.85 : 0.6);
    const place = random.chance(0.2)
      ? PAGE - straddle
      : random.between(world.SAFE_START + 0x200, world.SAFE_END - 0x200);
    return aligned ? place & ~15 : place;
  }

  #aimStack(atRisk: boolean): void {
    const { segments } = this.input;
    const ss = segments[SS];
    const aim = (base: number, place: number) =>
      this.#aim(
        { segment: SS, base, scale: 1, displacement: 0, addressBits: ss.bits },
        offsetIn(ss, place),
      );
    const isLeave = this.#instruction.mnemonic === "leave";
    const nudge = atRisk ? this.#random.pick([0, 4, 8]) : 0;
    const place = this.#place(ss, 8, atRisk && !isLeave) + nudge;
    // Intel touches half of a selector's 32-bit slot and AMD all, so keep the halves together.
    aim(ESP, SELECTOR_IN_WIDE_SLOT.test(this.#instruction.form) ? place & ~3 : place);
    if (isLeave || this.#instruction.mnemonic === "enter") {
      aim(EBP, this.#place(ss, 4, atRisk && isLeave));
    }
  }

  #stack(): number {
    const ss = this.input.segments[SS];
    const pointer = this.input.registers[ESP];
    return placeOf(ss, ss.bits === 16 ? pointer & 0xffff : pointer);
  }

  #offset({ base, index, scale, displacement, addressBits }: MemoryOperand): number {
    const value = (register?: number) =>
      register === undefined ? 0 : this.input.registers[register];
    const offset = value(base) + value(index) * scale + displacement;
    return addressBits === 16 ? offset & 0xffff : offset >>> 0;
  }

  #locate(operand: MemoryOperand): number {
    return placeOf(this.input.segments[operand.segment], this.#offset(operand));
  }

  /** Changes one register so that the operand lies at `offset`, or as near as its scale allows. */
  #aim(operand: MemoryOperand, offset: number): void {
    const { registers } = this.input;
    const { base, index, scale, addressBits } = operand;
    const register = base ?? index;
    if (register === undefined) return;
    const kept = addressBits === 16 ? registers[register] & ~0xffff : 0;
    registers[register] = 0;
    const distance = (offset - this.#offset(operand)) >>> 0;
    const weight = Number(register === base) + (register === index ? scale : 0);
    const value = Math.floor(distance / weight);
    registers[register] = (addressBits === 16 ? kept | value & 0xffff : value) >>> 0;
  }

  #farPointer(width: number): number[] {
    const [selector, offset] = farTarget(this.#random, this.#hazard !== "segment");
    return [...toBytes(offset, width), ...toBytes(selector, width)];
  }

  #stackContents(): number[] {
    const { mnemonic } = this.#instruction;
    const width = this.#subject.form.operandBits / 8;
    if (mnemonic === "ret") return toBytes(this.#nearTarget(), 4);
    if (/^(retf|iret)/.test(mnemonic)) {
      return [...this.#farPointer(width), ...toBytes(this.#random.uint32(), 4)];
    }
    if (this.#takesSelector()) return toBytes(this.#selector(), 2);
    return this.#values.data("Int32", 4);
  }

  #operandContents(): number[] {
    const random = this.#random;
    const values = this.#values;
    const { mnemonic, form, dataType, dataSize, isString } = this.#instruction;
    const { registers } = this.input;
    if (isString) {
      const element = toBytes(registers[0], dataSize);
      const byte = (_: unknown, at: number) => element[at % dataSize] ^ Number(random.chance(0.06));
      return Array.from({ length: STRING_BYTES }, byte);
    }
    if (/^(Jmp|Call)_rm/.test(form)) return toBytes(this.#nearTarget(), dataSize);
    if (/^(Jmp|Call)_m/.test(form)) return this.#farPointer(dataSize - 2);
    if (dataType.startsWith("SegPtr")) {
      return [...values.data("Int32", dataSize - 2), ...toBytes(this.#selector(), 2)];
    }
    if (this.#takesSelector()) return toBytes(this.#selector(), 2);
    if (mnemonic.startsWith("cmpxchg") && random.chance(0.5)) {
      return [...toBytes(registers[0], 4), ...toBytes(registers[EDX], 4)];
    }
    if (mnemonic === "fldcw") return toBytes(values.controlWord() ^ random.uint32() & 0xf0c0, 2);
    if (mnemonic === "ldmxcsr") return toBytes(values.mxcsr() | +random.chance(0.1) << 20, 4);
    if (mnemonic === "fxrstor") return [...values.fxImage("Float80", "Int32", random.chance(0.2))];
    if (/^Fpu(Env|State)/.test(dataType)) return this.#x87Image(dataSize);
    return values.data(dataType, dataSize);
  }

  /** What fldenv and frstor read. */
  #x87Image(size: number): number[] {
    const width = this.#subject.form.operandBits / 8;
    const control = this.#values.controlWord();
    const status = this.#values.statusWord(control, this.#random.chance(0.2));
    const words = [control, status, this.#random.below(0x1_0000), 0, 0, 0, 0];
    const environment = words.flatMap((word) => toBytes(word, width));
    return [...environment, ...this.#values.data("Float80", size - environment.length)];
  }

  #fill(start: number, bytes: readonly number[]): void {
    bytes.forEach((byte, index) => {
      if (PAGES[start + index >>> 12] === "w") this.input.memory.set(start + index, byte);
    });
  }
}
