/** Addition, subtraction and logic. */

import type { Emitter, Operand } from "../emitter.ts";
import { bothSizes, hexByte, op, type Opcode } from "../opcode.ts";
import { type I32, i32 } from "../wasm/value.ts";

/** Sets the flags and gives the result. */
type Operation = (m: Emitter, left: I32, right: I32) => I32;

const add: Operation = (m, left, right) => m.flags.add(left, right, m.size);
const subtract: Operation = (m, left, right) => m.flags.sub(left, right, m.size);
const or: Operation = (m, left, right) => m.flags.logic(left.or(right), m.size);
const and: Operation = (m, left, right) => m.flags.logic(left.and(right), m.size);
const xor: Operation = (m, left, right) => m.flags.logic(left.xor(right), m.size);

/** Sets the flags from `carries`, whose bit n is the carry or borrow out of bit n. */
function withCarries(m: Emitter, result: I32, carries: I32): I32 {
  const top = 8 * m.size - 1;
  const CF = carries.bit(top);
  m.flags.given(result, m.size, { CF, OF: CF.xor(carries.bit(top - 1)), AF: carries.bit(3) });
  return result;
}

const addWithCarry: Operation = (m, left, right) => {
  const result = m.f.let(left.add(right).add(m.flags.get("CF")).truncate(m.size));
  return withCarries(m, result, left.and(right).or(left.or(right).and(result.not())));
};

const subtractWithBorrow: Operation = (m, left, right) => {
  const result = m.f.let(left.sub(right).sub(m.flags.get("CF")).truncate(m.size));
  return withCarries(m, result, left.not().and(right).or(left.not().or(right).and(result)));
};

/** In the order of their encodings. */
const OPERATIONS: readonly [string, Operation][] = [
  ["add", add],
  ["or", or],
  ["adc", addWithCarry],
  ["sbb", subtractWithBorrow],
  ["and", and],
  ["sub", subtract],
  ["xor", xor],
  ["cmp", subtract],
];

function immediate(m: Emitter): I32 {
  return m.immediate.truncate(m.size);
}

function update(target: Operand, compute: (value: I32) => I32): void {
  target.set(compute(target.get()));
}

/** The nine encodings of one operation. */
function binaryOpcodes([name, operate]: [string, Operation], group: number): Opcode[] {
  const writes = name !== "cmp";
  const apply = (m: Emitter, target: Operand, source: I32): void => {
    if (writes) update(target, (value) => operate(m, value, source));
    else operate(m, target.get(), source);
  };
  const toRm = (m: Emitter, source: I32): void => apply(m, writes ? m.target() : m.rm(), source);
  const withImmediate = (m: Emitter): void => toRm(m, immediate(m));
  const traits = { lockable: writes };
  const first = group * 8;
  return [
    ...bothSizes(`${hexByte(first)} /r`, name, (m) => toRm(m, m.reg().get()), traits),
    ...bothSizes(`${hexByte(first + 2)} /r`, name, (m) => apply(m, m.reg(), m.rm().get())),
    ...bothSizes(`${hexByte(first + 4)} iz`, name, withImmediate),
    ...bothSizes(`80 /${group} iz`, name, withImmediate, traits),
    ...bothSizes(`82 /${group} is`, name, withImmediate, traits),
  ];
}

function step(kind: "inc" | "dec"): Opcode["emit"] {
  return (m) => {
    const target = m.target();
    const result = m.f.let(target.get().add(kind === "inc" ? 1 : -1).truncate(m.size));
    target.set(result);
    m.flags.step(kind, result, m.size);
  };
}

const increment = step("inc");
const decrement = step("dec");

function testImmediate(m: Emitter): void {
  and(m, m.rm().get(), immediate(m));
}

const LOCKABLE = { lockable: true };

export const arithmeticOpcodes: Opcode[] = [
  ...OPERATIONS.flatMap(binaryOpcodes),
  ...bothSizes("84 /r", "test", (m) => and(m, m.rm().get(), m.reg().get())),
  ...bothSizes("A8 iz", "test", testImmediate),
  ...bothSizes("F6 /0 iz", "test", testImmediate),
  ...bothSizes("F6 /1 iz", "test", testImmediate),
  ...bothSizes("F6 /2", "not", (m) => update(m.target(), (value) => value.not()), LOCKABLE),
  ...bothSizes("F6 /3", "neg", (m) => {
    update(m.target(), (value) => subtract(m, i32(0), value));
  }, LOCKABLE),
  ...bothSizes("FE /0", "inc", increment, LOCKABLE),
  ...bothSizes("FE /1", "dec", decrement, LOCKABLE),
  op("40+r", "inc", increment),
  op("48+r", "dec", decrement),
];
