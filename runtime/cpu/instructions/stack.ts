/** Pushes, pops and stack frames. */

import { type Emitter, hostFunction } from "../emitter.ts";
import { op, type Opcode } from "../opcode.ts";
import { enterFrame } from "../system/stack.ts";
import { type I32, select } from "../wasm/value.ts";
import { Reg } from "../x86.ts";

const enter = hostFunction(["i32", "i32", "i32"], undefined, enterFrame);

export function push(m: Emitter, value: I32): void {
  m.stack().push(value).commit();
}

function pushImmediate(m: Emitter): void {
  push(m, m.immediate);
}

/** ESP moves first, so popping into ESP leaves the popped value. */
function popRegister(m: Emitter, index: I32 | number, top?: I32): void {
  const stack = m.stack(top);
  const value = stack.pop();
  stack.commit();
  m.register(index).set(value);
}

function popMemory(m: Emitter): void {
  const stack = m.stack();
  const value = stack.pop();
  // An address based on ESP sees it as it is after the pop.
  const moved = stack.pointer.sub(m.register(Reg.ESP, 4).get());
  m.memory(m.size, m.beyond(select(m.field("base").eq(Reg.ESP), moved, 0))).set(value);
  stack.commit();
}

function pushAll(m: Emitter): void {
  const stack = m.stack();
  for (const index of Object.values(Reg)) stack.push(m.register(index).get());
  stack.commit();
}

function popAll(m: Emitter): void {
  const stack = m.stack();
  const popped = Object.values(Reg).reverse().map((index) => ({ index, value: stack.pop() }));
  for (const { index, value } of popped) {
    if (index !== Reg.ESP) m.register(index).set(value);
  }
  stack.commit();
}

export const stackOpcodes: Opcode[] = [
  op("50+r", "push", (m) => push(m, m.reg().get())),
  op("68 iz", "push", pushImmediate),
  op("6A is", "push", pushImmediate),
  op("FF /6", "push", (m) => push(m, m.rm().get())),
  op("58+r", "pop", (m) => popRegister(m, m.regIndex)),
  op("8F /0", "pop", (m) => m.isMemory ? popMemory(m) : popRegister(m, m.rmIndex)),
  op("60", "pushad", pushAll),
  op("61", "popad", popAll),
  op("C8 iw ib", "enter", (m) => {
    m.f.call(enter, m.size, m.immediate, m.field("secondImmediate"));
  }, { flow: "system" }),
  op("C9", "leave", (m) => popRegister(m, Reg.EBP, m.register(Reg.EBP, 4).get())),
];
