/** Jumps, calls and returns within the code segment. */

import type { Emitter } from "../emitter.ts";
import { CONDITION_NAMES } from "../flags.ts";
import { hexByte, op, type Opcode } from "../opcode.ts";
import { type I32, i32 } from "../wasm/value.ts";
import { Reg } from "../x86.ts";
import { push } from "./stack.ts";

function relativeTarget(m: Emitter): I32 {
  return m.nextEip.add(m.immediate);
}

function jump(m: Emitter): void {
  m.jump(relativeTarget(m));
}

function call(m: Emitter, target: I32): void {
  m.jump(target);
  push(m, m.nextEip);
}

function ret(m: Emitter, released: I32 | number): void {
  const stack = m.stack();
  m.jump(stack.pop());
  stack.move(released).commit();
}

function loop(m: Emitter, also: I32): void {
  const counter = m.register(Reg.ECX, m.form.addressSize);
  const remaining = m.f.let(counter.get().sub(1));
  m.jump(relativeTarget(m), remaining.ne(0).and(also));
  counter.set(remaining);
}

const BRANCH = { flow: "branch" } as const;

export const branchOpcodes: Opcode[] = [
  ...CONDITION_NAMES.flatMap((name, code) => {
    const emit = (m: Emitter): void => m.jump(relativeTarget(m), m.flags.condition(code));
    return [
      op(`${hexByte(0x70 + code)} cb`, `j${name}`, emit, BRANCH),
      op(`0F ${hexByte(0x80 + code)} cz`, `j${name}`, emit, BRANCH),
    ];
  }),
  op("E0 cb", "loopne", (m) => loop(m, m.flags.get("ZF").isZero()), BRANCH),
  op("E1 cb", "loope", (m) => loop(m, m.flags.get("ZF")), BRANCH),
  op("E2 cb", "loop", (m) => loop(m, i32(1)), BRANCH),
  op("E3 cb", "jecxz", (m) => {
    m.jump(relativeTarget(m), m.register(Reg.ECX, m.form.addressSize).get().isZero());
  }, BRANCH),
  op("EB cb", "jmp", jump, { flow: "jump" }),
  op("E9 cz", "jmp", jump, { flow: "jump" }),
  op("FF /4", "jmp", (m) => m.jump(m.rm().get()), { flow: "indirect jump" }),
  op("E8 cz", "call", (m) => call(m, relativeTarget(m)), { flow: "call" }),
  op("FF /2", "call", (m) => call(m, m.rm().get()), { flow: "indirect call" }),
  op("C3", "ret", (m) => ret(m, 0), { flow: "return" }),
  op("C2 iw", "ret", (m) => ret(m, m.immediate), { flow: "return" }),
];
