// Instructions on the control and status words, and those that save and restore the x87.

import type { Emitter } from "../emitter.ts";
import { ALL_EXCEPTIONS } from "../float/context.ts";
import { awaitX87, pendingExceptions, requireX87, wait } from "../float/guards.ts";
import {
  CONDITION_CODES,
  Control,
  Fx,
  OPCODE_BITS,
  REGISTER_STRIDE,
  SIGN_AND_EXPONENT,
  STACK_DEPTH,
  Status,
  STORED_STATUS,
  TOP_SHIFT,
} from "../float/layout.ts";
import { EXTENDED } from "../float/value.ts";
import { State } from "../layout.ts";
import { op, type Opcode } from "../opcode.ts";
import { type FunctionBuilder, intCell, peek } from "../wasm/function.ts";
import { subroutine } from "../wasm/routine.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { Flag, Reg } from "../x86.ts";
import { loadParts, storeParts, TOP_EXPONENT } from "./quick-fpu.ts";

export function statusWord(): I32 {
  const summary = select(pendingExceptions(), Status.summary, 0);
  return peek("i32", Fx.status).or(peek("i32", Fx.top).shl(TOP_SHIFT)).or(summary);
}

export function setStatusWord(f: FunctionBuilder, word: I32): void {
  f.store("i32", Fx.status, word.and(STORED_STATUS));
  f.store("i32", Fx.top, word.shr(TOP_SHIFT).and(7));
}

export function setControlWord(f: FunctionBuilder, word: I32): void {
  f.store("i32", Fx.control, word.and(Control.writable).or(Control.alwaysSet));
}

/** Copies the registers to or from memory, where they are in stack order, `stride` bytes apart. */
export function transferStack(
  f: FunctionBuilder,
  direction: "save" | "restore",
  image: I32,
  stride: number,
): void {
  const top = f.load("i32", Fx.top);
  for (let i = 0; i < STACK_DEPTH; i++) {
    const register = f.let(top.add(i).and(7).mul(REGISTER_STRIDE).add(Fx.x87Registers));
    const slot = image.add(i * stride);
    const [to, from] = direction === "save" ? [slot, register] : [register, slot];
    storeParts(f, to, loadParts(f, from));
    if (direction === "save" && stride > EXTENDED.bytes) {
      f.store("i64", slot, peek("u16", slot, SIGN_AND_EXPONENT).widen(), SIGN_AND_EXPONENT);
    }
  }
}

function initialize(f: FunctionBuilder): void {
  f.store("i32", Fx.control, Control.initial);
  for (let at: number = Fx.status; at <= Fx.dataSelector; at += 4) f.store("i32", at, 0);
}

const Tag = { valid: 0, zero: 1, special: 2, empty: 3 } as const;

/** The full tag word, with two bits for each register. */
function tagWord(f: FunctionBuilder): I32 {
  let word = i32(0);
  for (let at = 0; at < STACK_DEPTH; at++) {
    const { exponent, significand } = loadParts(f, i32(Fx.x87Registers + at * REGISTER_STRIDE));
    const normal = exponent.sub(1).lt(TOP_EXPONENT - 1).and(significand.ltS(0));
    const zero = exponent.isZero().and(significand.isZero());
    const tag = select(normal, Tag.valid, select(zero, Tag.zero, Tag.special));
    word = word.or(select(peek("i32", Fx.tags).bit(at), tag, Tag.empty).shl(2 * at));
  }
  return word;
}

/** Only "empty" counts: the other tags are always worked out from the registers. */
function setTagWord(f: FunctionBuilder, word: I32): void {
  let tags = i32(0);
  for (let at = 0; at < STACK_DEPTH; at++) {
    tags = tags.or(word.shr(2 * at).and(3).ne(Tag.empty).shl(at));
  }
  f.store("i32", Fx.tags, tags);
}

/** The environment is this many words of the operand size. */
const ENVIRONMENT_WORDS = 7;
/** What a 32-bit environment has above each 16-bit field. */
const PADDING = 0xffff_0000;

/** In virtual-8086 mode a pointer is saved as a linear address. Its high part starts here. */
const HIGH_ADDRESS_SHIFT = 12;

type Pointer = "code" | "data";

function inVirtual8086(): I32 {
  return peek("i32", State.eflags).and(Flag.VM);
}

/** The two words of an environment that hold a pointer. The opcode lies among those for code. */
function pointerWords(pointer: Pointer): I32[] {
  const offset = peek("i32", Fx[`${pointer}Offset`]);
  const selector = peek("i32", Fx[`${pointer}Selector`]);
  const opcode = pointer === "code" ? peek("i32", Fx.opcode) : undefined;
  const linear = selector.shl(4).add(offset);
  const highPart = linear.shr(16).shl(HIGH_ADDRESS_SHIFT).or(opcode ?? 0);
  return [
    select(inVirtual8086(), linear.or(PADDING), offset),
    select(inVirtual8086(), highPart, selector.or(opcode?.shl(16) ?? PADDING)),
  ];
}

function setPointer(f: FunctionBuilder, pointer: Pointer, first: I32, second: I32): void {
  const linear = first.truncate(2).or(second.shr(HIGH_ADDRESS_SHIFT).shl(16));
  f.store("i32", Fx[`${pointer}Offset`], select(inVirtual8086(), linear, first));
  f.store("i32", Fx[`${pointer}Selector`], select(inVirtual8086(), 0, second.truncate(2)));
  if (pointer === "data") return;
  f.store("i32", Fx.opcode, select(inVirtual8086(), second, second.shr(16)).and(OPCODE_BITS));
}

function saveEnvironment(f: FunctionBuilder, image: I32, size: number): void {
  const words = [peek("i32", Fx.control), statusWord(), tagWord(f)].map((word) => word.or(PADDING));
  words.push(...pointerWords("code"), ...pointerWords("data"));
  words.forEach((word, at) => f.store(intCell(size), image, word, at * size));
}

function restoreEnvironment(f: FunctionBuilder, image: I32, size: number): void {
  const word = (at: number): I32 => f.load(intCell(size), image, at * size);
  setControlWord(f, word(0));
  setStatusWord(f, word(1));
  setTagWord(f, word(2));
  setPointer(f, "code", word(3), word(4));
  setPointer(f, "data", word(5), word(6));
}

/** An instruction on an image in memory: the environment, and then `extraBytes`. */
function imageOpcode(
  encoding: string,
  name: string,
  access: "read" | "write",
  extraBytes: number,
  transfer: (f: FunctionBuilder, image: I32, size: number) => void,
): Opcode {
  const [narrow, wide] = [2, 4].map((size) =>
    subroutine(name, ["i32"], undefined, (f, image) => transfer(f, image, size))
  );
  return op(encoding, name, (m) => {
    (access === "read" ? awaitX87 : requireX87)(m);
    const { pointer, commit } = m.reach(access, ENVIRONMENT_WORDS * m.size + extraBytes);
    m.f.call(m.size === 2 ? narrow : wide, pointer);
    if (access === "write") commit();
  });
}

const STACK_BYTES = STACK_DEPTH * EXTENDED.bytes;

function withoutWaiting(encoding: string, name: string, emit: (m: Emitter) => void): Opcode {
  return op(encoding, name, (m) => {
    requireX87(m);
    emit(m);
  });
}

export const controlOpcodes: Opcode[] = [
  op("9B", "fwait", wait),
  op("D9 /5:m", "fldcw", (m) => {
    awaitX87(m);
    setControlWord(m.f, m.memory(2).get());
  }),
  withoutWaiting("D9 /7:m", "fnstcw", (m) => m.memory(2).set(peek("i32", Fx.control))),
  withoutWaiting("DD /7:m", "fnstsw", (m) => m.memory(2).set(statusWord())),
  withoutWaiting("DF E0", "fnstsw", (m) => m.register(Reg.EAX, 2).set(m.f.let(statusWord()))),
  withoutWaiting("DB E2", "fnclex", ({ f }) => {
    f.store("i32", Fx.status, peek("i32", Fx.status).and(CONDITION_CODES));
  }),
  withoutWaiting("DB E3", "fninit", ({ f }) => initialize(f)),
  // These three meant something to the 8087 and the 287.
  op("DB E0", "fneni", requireX87),
  op("DB E1", "fndisi", requireX87),
  op("DB E4", "fnsetpm", requireX87),

  imageOpcode("D9 /4:m", "fldenv", "read", 0, restoreEnvironment),
  imageOpcode("D9 /6:m", "fnstenv", "write", 0, (f, image, size) => {
    saveEnvironment(f, image, size);
    f.store("i32", Fx.control, peek("i32", Fx.control).or(ALL_EXCEPTIONS));
  }),
  imageOpcode("DD /4:m", "frstor", "read", STACK_BYTES, (f, image, size) => {
    restoreEnvironment(f, image, size);
    transferStack(f, "restore", image.add(ENVIRONMENT_WORDS * size), EXTENDED.bytes);
  }),
  imageOpcode("DD /6:m", "fnsave", "write", STACK_BYTES, (f, image, size) => {
    saveEnvironment(f, image, size);
    transferStack(f, "save", image.add(ENVIRONMENT_WORDS * size), EXTENDED.bytes);
    initialize(f);
  }),
];
