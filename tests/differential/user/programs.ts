/**
 * Random programs, for the bugs that lie between instructions. Every program ends, and none reads
 * a flag that an earlier instruction left undefined, so all of its result can be compared.
 */

import { Condition, CONDITION_SHIFT } from "./disassembly.ts";
import { encode, type Encoded, type Encoding, write } from "./encode.ts";
import { type Form, Prefix, SHIFT } from "./forms.ts";
import { randomFlags } from "./inputs.ts";
import * as leeway from "./leeway.ts";
import { Random } from "./random.ts";
import { FLOAT_FORMS, INTEGER_FORMS, STRING_FORMS } from "./repertoire.ts";
import {
  type Case,
  CS,
  DS,
  EAX,
  EBP,
  EBX,
  ECX,
  EDI,
  EDX,
  ES,
  ESI,
  ESP,
  Flag,
  FS,
  Fx,
  type Group,
  GS,
  type Input,
  SEGMENTS,
  STATUS_FLAGS,
  toBytes,
} from "./state.ts";
import { Values } from "./values.ts";
import * as world from "./world.ts";
import { INT3, offsetIn, PAGE, type Segment } from "./world.ts";

const INPUTS_PER_PROGRAM = 8;
const LONG_LOOP_ROUNDS = 500;
/** The pointer register holds this place, where two pages meet. */
const DATA = PAGE;
const STACK = 0xf800;
/** A writable page with a hole before it. */
const LAST_PAGE = 0xf000;

const Op = {
  push: 0x50,
  pop: 0x58,
  dec: 0x48,
  pushImmediate: 0x68,
  jccShort: 0x70,
  movToSegment: 0x8e,
  pushf: 0x9c,
  popf: 0x9d,
  movImmediate: 0xb8,
  retPopping: 0xc2,
  ret: 0xc3,
  loop: 0xe2,
  call: 0xe8,
  jmp: 0xe9,
  cmp: 0x39,
} as const;
const NOT_ZERO = 5;
/** The ModRM byte of an operand that is only a displacement. */
const ABSOLUTE = 0x05;
/** The flags that each pair of conditions reads. */
const CONDITION_FLAGS = [
  ...[Flag.OF, Flag.CF, Flag.ZF, Flag.CF | Flag.ZF, Flag.SF, Flag.PF],
  ...[Flag.SF | Flag.OF, Flag.SF | Flag.OF | Flag.ZF],
];
const X87_CONDITIONS = Object.values(Condition).reduce((a, b) => a | b, 0) << CONDITION_SHIFT;

/** A jump that waits for its target. */
interface Jump {
  readonly end: number;
  readonly size: number;
  readonly undefinedFlags: number;
}

interface Subroutine {
  readonly start: number;
  readonly undefinedOnEntry: number;
  readonly undefinedOnReturn: number;
  readonly ending: "plain" | "pops an argument" | "skips a byte";
}

export function program(name: string): Group {
  return { name, cases: new ProgramBuilder(new Random(name)).build() };
}

class ProgramBuilder {
  #random: Random;
  #bytes: number[] = [];
  #place: number;
  #cs: Segment;
  #data: Segment;
  #forms: Form[][];
  /** No random instruction writes to these two. */
  #pointer: number;
  #counter: number;
  #faultChance: number;
  #subroutines: Subroutine[] = [];
  /** The flags that may be undefined here, and before each instruction so far. */
  #undefined = 0;
  #undefinedAt = new Map<number, number>();

  constructor(random: Random) {
    this.#random = random;
    this.#place = world.CODE_START + (random.chance(0.4) ? PAGE - random.below(0x180) : 0x100);
    this.#cs = random.chance(0.1) ? world.BASED_CODE : world.FLAT_CODE;
    this.#data = random.chance(0.1) ? world.BASED_DATA[1] : world.FLAT_DATA;
    this.#forms = [...INTEGER_FORMS, ...random.pick(FLOAT_FORMS)];
    this.#pointer = random.pick([EBX, EBP, EBP, ESI]);
    this.#counter = random.pick([ECX, EDX, EBX, EBP].filter((it) => it !== this.#pointer));
    this.#faultChance = random.chance(0.3) ? 0.08 : 0;
  }

  build(): Case[] {
    for (let count = this.#random.below(4); count > 0; count--) this.#subroutine();
    const entry = this.#here();
    this.#undefined = 0;
    if (this.#random.chance(0.1)) this.#longLoop();
    this.#block(this.#random.between(4, 24), 2);
    this.#emit(INT3);
    this.#undefinedAt.set(this.#here(), this.#undefined);

    const code = { place: this.#place, bytes: Uint8Array.from(this.#bytes), bits: 32 } as const;
    const excuse: Case["excuse"] = (host, ours) => {
      leeway.excuseAlways({ host, ours });
      leeway.excuseFlags({ host, ours }, this.#undefinedAt.get(host.eip) ?? 0);
    };
    return Array.from({ length: INPUTS_PER_PROGRAM }, () => ({
      code,
      input: this.#input(entry),
      excuse,
    }));
  }

  #input(eip: number): Input {
    const values = new Values(this.#random);
    const registers = Array.from({ length: 8 }, () => values.register());
    registers[this.#pointer] = offsetIn(this.#data, DATA);
    registers[ESP] = offsetIn(this.#data, STACK);
    registers[this.#counter] = this.#random.below(8);
    const fx = values.fxImage("Float80", this.#random.pick(["Float32", "Float64", "Int16"]));
    // An unmasked x87 exception leaves flags unwritten, which could not be known in advance.
    fx[Fx.control] |= 0x3f;
    return {
      registers,
      eip,
      eflags: randomFlags(this.#random),
      segments: SEGMENTS.map((_, index) => index === CS ? this.#cs : this.#data),
      fx,
      memory: new Map(values.data("Int32", 0x40).map((byte, at) => [DATA - 0x20 + at, byte])),
    };
  }

  #here(): number {
    return offsetIn(this.#cs, this.#place + this.#bytes.length);
  }

  /** Appends one instruction. */
  #emit(...bytes: number[]): void {
    this.#undefinedAt.set(this.#here(), this.#undefined);
    this.#bytes.push(...bytes);
  }

  #load(register: number, value: number): void {
    this.#emit(Op.movImmediate + register, ...toBytes(value, 4));
  }

  #freeRegister(): number {
    const all = [EAX, ECX, EDX, EBX, EBP, ESI, EDI];
    return this.#random.pick(all.filter((it) => it !== this.#pointer && it !== this.#counter));
  }

  /** Makes sure that none of `flags` is undefined. */
  #define(flags: number): void {
    if (!(this.#undefined & flags & STATUS_FLAGS)) return;
    this.#emit(Op.cmp, 0xc0 | this.#random.below(64));
    this.#undefined &= ~STATUS_FLAGS;
  }

  /** Each of `jumps` lands somewhere in the block; `exits` collects jumps out of it. */
  #block(length: number, depth: number, jumps: Jump[] = [], exits = jumps): void {
    const random = this.#random;
    const constructs = [
      () => jumps.push(this.#branch(4)),
      () => exits.push(this.#branch(4)),
      () => this.#shortSkip(),
      () => this.#shortSkip(),
      () => this.#call(),
      () => this.#call(),
      () => this.#string(),
      () => random.chance(0.5) ? this.#computedJump() : this.#otherSegment(),
      () => this.#instructions(random.between(4, 12)),
      ...depth === 0 ? [] : [
        () => this.#loop(depth - 1),
        () => this.#loop(depth - 1),
        () => this.#choice(depth - 1),
        () => this.#pushAndPop(depth - 1),
      ],
    ];
    for (let count = 0; count < length; count++) {
      if (random.chance(0.3) && this.#bytes.length < 0x600) random.pick(constructs)();
      else this.#instruction();
      if (jumps.length && random.chance(0.3)) {
        this.#land(jumps.splice(random.below(jumps.length), 1)[0]);
      }
    }
    for (const jump of jumps) this.#land(jump);
  }

  #branch(size: 1 | 4): Jump {
    const condition = this.#random.below(16);
    this.#define(CONDITION_FLAGS[condition >> 1]);
    return this.#jump(this.#jcc(condition, size), size);
  }

  #jcc(condition: number, size: number): number[] {
    return size === 1 ? [Op.jccShort + condition] : [0x0f, 0x80 + condition];
  }

  #jump(opcode: number[], size: number): Jump {
    this.#emit(...opcode, ...toBytes(0, size));
    return { end: this.#bytes.length, size, undefinedFlags: this.#undefined };
  }

  #land({ end, size, undefinedFlags }: Jump, target = this.#bytes.length): void {
    this.#bytes.splice(end - size, size, ...toBytes(target - end, size));
    this.#undefined |= undefinedFlags;
  }

  #shortSkip(): void {
    const jump = this.#branch(1);
    this.#instructions(this.#random.below(4));
    this.#land(jump);
  }

  #choice(depth: number): void {
    const toSecond = this.#branch(4);
    this.#block(this.#random.between(1, 4), depth);
    const toEnd = this.#jump([Op.jmp], 4);
    this.#undefined = 0;
    this.#land(toSecond);
    this.#block(this.#random.between(1, 4), depth);
    this.#land(toEnd);
  }

  /** Some loops are entered in the middle, and some are left there. */
  #loop(depth: number): void {
    const random = this.#random;
    this.#emit(Op.push + this.#counter);
    this.#load(this.#counter, random.between(1, 7));
    const entries = random.chance(0.2) ? [this.#branch(4)] : [];
    const exits: Jump[] = [];
    const head = this.#bytes.length;
    const undefinedAtHead = this.#undefined |= X87_CONDITIONS;
    this.#block(random.between(1, 8), depth, entries, exits);
    this.#define(~undefinedAtHead);
    const isShort = this.#bytes.length - head < 0x70;
    if (isShort && this.#counter === ECX && random.chance(0.7)) {
      this.#land(this.#jump([Op.loop], 1), head);
    } else {
      this.#emit(Op.dec + this.#counter);
      this.#undefined &= ~STATUS_FLAGS | Flag.CF;
      this.#land(this.#jump(this.#jcc(NOT_ZERO, isShort ? 1 : 4), isShort ? 1 : 4), head);
    }
    for (const exit of exits) this.#land(exit);
    this.#emit(Op.pop + this.#counter);
  }

  /** Outlasts the budget of a run, so that compiled code has to stop midway and go on later. */
  #longLoop(): void {
    this.#load(this.#counter, LONG_LOOP_ROUNDS);
    const head = this.#bytes.length;
    this.#undefined |= X87_CONDITIONS | STATUS_FLAGS;
    this.#loop(1);
    this.#emit(Op.dec + this.#counter);
    this.#land(this.#jump(this.#jcc(NOT_ZERO, 4), 4), head);
  }

  #pushAndPop(depth: number): void {
    const savesFlags = this.#random.chance(0.4);
    if (savesFlags) this.#define(STATUS_FLAGS);
    this.#emit(savesFlags ? Op.pushf : Op.push + this.#random.below(8));
    this.#block(this.#random.below(4), depth);
    const restoresFlags = savesFlags && this.#random.chance(0.6);
    this.#emit(restoresFlags ? Op.popf : Op.pop + this.#freeRegister());
    if (restoresFlags) this.#undefined &= ~STATUS_FLAGS;
  }

  #subroutine(): void {
    const random = this.#random;
    const start = this.#bytes.length;
    const undefinedOnEntry = this.#undefined = X87_CONDITIONS | random.pick([0, STATUS_FLAGS]);
    const ending = random.pick(["plain", "plain", "pops an argument", "skips a byte"] as const);
    this.#block(random.between(0, 6), 1);
    if (ending === "skips a byte") {
      this.#emit(0xff, 0x04, 0x24); // inc dword [esp]
      this.#undefined &= ~STATUS_FLAGS | Flag.CF;
    }
    this.#emit(...ending === "pops an argument" ? [Op.retPopping, 4, 0] : [Op.ret]);
    this.#subroutines.push({ start, undefinedOnEntry, undefinedOnReturn: this.#undefined, ending });
  }

  #call(): void {
    if (!this.#subroutines.length) {
      // How position-independent code finds itself: a call that never returns.
      this.#jump([Op.call], 4);
      return this.#emit(Op.pop + this.#freeRegister());
    }
    const { start, undefinedOnEntry, undefinedOnReturn, ending } = this.#random.pick(
      this.#subroutines,
    );
    this.#define(~undefinedOnEntry);
    if (ending === "pops an argument") this.#emit(Op.push + this.#random.below(8));
    if (this.#random.chance(0.7)) {
      this.#land(this.#jump([Op.call], 4), start);
    } else {
      const register = this.#freeRegister();
      this.#load(register, offsetIn(this.#cs, this.#place + start));
      this.#emit(0xff, 0xd0 + register); // call register
    }
    if (ending === "skips a byte") this.#emit(INT3);
    this.#undefined = undefinedOnReturn;
  }

  /** Over an int3, by `jmp register` or by a return that no call matches. */
  #computedJump(): void {
    if (this.#random.chance(0.5)) {
      const register = this.#freeRegister();
      this.#load(register, this.#here() + 8);
      this.#emit(0xff, 0xe0 + register);
    } else {
      this.#emit(Op.pushImmediate, ...toBytes(this.#here() + 7, 4));
      this.#emit(Op.ret);
    }
    this.#emit(INT3);
  }

  #string(): void {
    const random = this.#random;
    const saved = [ECX, ESI, EDI].filter((it) => it === this.#pointer || it === this.#counter);
    for (const register of saved) this.#emit(Op.push + register);
    for (const register of [ESI, EDI]) {
      this.#load(register, offsetIn(this.#data, DATA + random.between(-0x30, 0x30)));
    }
    this.#load(ECX, random.between(1, 20));
    const prefixes = random.pick([[], [Prefix.rep], [Prefix.rep], [Prefix.repne]]);
    const form = random.pick(STRING_FORMS);
    this.#append(encode(random, form, { bits: 32, prefixes, preferMemory: false }));
    for (const register of saved.reverse()) this.#emit(Op.pop + register);
  }

  /** Loads a data segment, uses it, and loads the usual one again. */
  #otherSegment(): void {
    const random = this.#random;
    const register = random.pick([DS, ES, FS, GS]);
    const segment = random.pick([world.FLAT_DATA, ...world.BASED_DATA]);
    const load = ({ selector }: Segment) => {
      const through = this.#freeRegister();
      this.#load(through, selector);
      this.#emit(Op.movToSegment, 0xc0 | register << 3 | through);
    };
    load(segment);
    const address = [ABSOLUTE, ...toBytes(offsetIn(segment, DATA + 16), 4)];
    this.#instruction({ address, prefixes: [Prefix.segments[register]], preferMemory: true });
    load(this.#data);
  }

  #instructions(count: number): void {
    while (count--) this.#instruction();
  }

  #instruction(fixed: Partial<Encoding> = {}): void {
    const random = this.#random;
    for (;;) {
      const form = random.pick(random.pick(this.#forms));
      const preferMemory = random.chance(0.35);
      const address = form.mnemonic === "lea" ? undefined : this.#address(form);
      const prefixes = preferMemory && form.canLock && random.chance(0.1) ? [Prefix.lock] : [];
      const encoded = encode(random, form, { bits: 32, prefixes, preferMemory, address, ...fixed });
      if (form.name.includes("moffs")) {
        if (fixed.address) continue;
        write(encoded.bytes, encoded.instruction.displacement, offsetIn(this.#data, DATA - 2));
      }
      if (this.#isFit(encoded)) return this.#append(encoded);
    }
  }

  /** A ModRM byte and what follows it, for an operand near the pointer or below the stack. */
  #address({ unit }: Form): number[] {
    const random = this.#random;
    const near = unit === "sse" ? 16 * random.between(-2, 1) : random.between(-0x20, 0x18);
    const indexed = (place: number) => [
      0x84,
      0xc0 | this.#counter << 3 | this.#pointer,
      ...toBytes(place - DATA, 4),
    ];
    // The counter runs down, so these go well at first and fault in a later round.
    if (unit === "integer" && random.chance(this.#faultChance)) {
      return indexed(random.pick([LAST_PAGE, world.READ_ONLY_START]) - random.below(32));
    }
    return random.pick([
      [0x40 | this.#pointer, near & 0xff],
      [0x40 | this.#pointer, near & 0xff],
      [ABSOLUTE, ...toBytes(offsetIn(this.#data, DATA + near), 4)],
      ...unit === "sse" ? [] : [indexed(DATA + near), [0x44, 0x24, 0xc0 + near]],
    ]);
  }

  #isFit({ instruction, bytes }: Encoded): boolean {
    const { form, mnemonic, memory, registersWritten, flagsRead, dataSize } = instruction;
    const reserved = 1 << ESP | 1 << this.#pointer | 1 << this.#counter;
    const undefinedResult = form === "Bswap_r16" ||
      /^sh[lr]d$/.test(mnemonic) && (leeway.constantCount(instruction, bytes) ?? 31) > 8 * dataSize;
    const strays = /^Bt.?_rm.._r/.test(form) && memory.length > 0;
    // Most divisions of random numbers overflow, which ends the program.
    const endsEarly = /^i?div$/.test(mnemonic) && this.#random.chance(0.6);
    return !(registersWritten & reserved || flagsRead & this.#undefined || undefinedResult ||
      strays || endsEarly);
  }

  #append({ instruction, bytes }: Encoded): void {
    this.#emit(...bytes);
    let { flagsDefined, flagsUndefined } = instruction;
    if (SHIFT.test(instruction.mnemonic)) {
      // A count in CL may be 0, which defines nothing, or 31, which leaves the most undefined.
      const count = leeway.constantCount(instruction, bytes);
      if (!count) flagsDefined = 0;
      flagsUndefined = count === 0 ? 0 : leeway.undefinedByShift(instruction, count ?? 31);
    }
    this.#undefined = this.#undefined & ~flagsDefined | flagsUndefined;
  }
}
