/** Testing, changing and finding single bits. */

import type { Emitter, Operand } from "../emitter.ts";
import { hexByte, op, type Opcode } from "../opcode.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { bitIndex } from "../x86.ts";

type Change = (value: I32, mask: I32) => I32;

/** In the order of their encodings. */
const BIT_TESTS: readonly [string, Change | undefined][] = [
  ["bt", undefined],
  ["bts", (value, mask) => value.or(mask)],
  ["btr", (value, mask) => value.and(mask.not())],
  ["btc", (value, mask) => value.xor(mask)],
];

function testBit(m: Emitter, operand: Operand, position: I32, change?: Change): void {
  const index = position.and(8 * m.size - 1);
  const value = operand.get();
  if (change) operand.set(change(value, i32(1).shl(index)));
  m.flags.setCarry(value.bit(index));
}

/** A position in a register is signed, and reaches past a memory operand in either direction. */
function testBitOfString(m: Emitter, change?: Change): void {
  const position = m.reg().get();
  if (!m.isMemory) return testBit(m, m.rm(), position, change);
  const address = m.beyond(position.signExtend(m.size).shrS(bitIndex(8 * m.size)).mul(m.size));
  testBit(m, change ? m.target(m.size, address) : m.memory(m.size, address), position, change);
}

function scan(m: Emitter, find: (value: I32) => I32): void {
  const value = m.flags.logic(m.rm().get(), m.size);
  m.reg().set(select(value, find(value), m.reg().get()));
}

export const bitOpcodes: Opcode[] = [
  ...BIT_TESTS.flatMap(([name, change], at) => {
    const traits = { lockable: change !== undefined };
    return [
      op(`0F ${hexByte(0xa3 + 8 * at)} /r`, name, (m) => testBitOfString(m, change), traits),
      op(`0F BA /${4 + at} ib`, name, (m) => {
        testBit(m, change ? m.target() : m.rm(), m.immediate, change);
      }, traits),
    ];
  }),
  op("0F BC /r", "bsf", (m) => scan(m, (value) => value.trailingZeros())),
  op("0F BD /r", "bsr", (m) => scan(m, (value) => value.leadingZeros().xor(31))),
];
