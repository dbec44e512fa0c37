/** The adjustments for binary-coded decimal. */

import type { Emitter } from "../emitter.ts";
import { op, type Opcode } from "../opcode.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { AH, Reg, Vector } from "../x86.ts";

function lowDigitOverflowed(m: Emitter, al: I32): I32 {
  return m.f.let(al.and(0xf).gt(9).or(m.flags.get("AF")));
}

/** Two digits in AL, after an addition (1) or a subtraction (-1). */
function adjustPacked(m: Emitter, direction: 1 | -1): void {
  const al = m.register(Reg.EAX, 1);
  const before = al.get();
  const AF = lowDigitOverflowed(m, before);
  const highOverflowed = m.f.let(before.gt(0x99).or(m.flags.get("CF")));
  const halfway = m.f.let(before.add(select(AF, 0x06 * direction, 0)));
  const result = m.f.let(halfway.add(select(highOverflowed, 0x60 * direction, 0)).truncate(1));
  al.set(result);
  m.flags.given(result, 1, { CF: highOverflowed.or(halfway.gt(0xff)), OF: i32(0), AF });
}

/** One digit in AL, carrying into AH. */
function adjustUnpacked(m: Emitter, direction: 1 | -1): void {
  const ax = m.register(Reg.EAX, 2);
  const before = ax.get();
  const AF = lowDigitOverflowed(m, before);
  const result = m.f.let(before.add(select(AF, 0x106 * direction, 0)).and(0xff0f));
  ax.set(result);
  m.flags.given(result.truncate(1), 1, { CF: AF, OF: i32(0), AF });
}

export const decimalOpcodes: Opcode[] = [
  op("27", "daa", (m) => adjustPacked(m, 1)),
  op("2F", "das", (m) => adjustPacked(m, -1)),
  op("37", "aaa", (m) => adjustUnpacked(m, 1)),
  op("3F", "aas", (m) => adjustUnpacked(m, -1)),
  op("D4 ib", "aam", (m) => {
    m.faultIf(m.immediate.isZero(), Vector.DE);
    const al = m.register(Reg.EAX, 1);
    const value = al.get();
    m.register(AH, 1).set(value.div(m.immediate));
    al.set(m.flags.logic(value.rem(m.immediate), 1));
  }),
  op("D5 ib", "aad", (m) => {
    const value = m.register(AH, 1).get().mul(m.immediate).add(m.register(Reg.EAX, 1).get());
    m.register(Reg.EAX, 2).set(m.flags.logic(value.truncate(1), 1));
  }),
];
