/** Shifts and rotates. A count of zero leaves the flags alone. */

import type { Emitter } from "../emitter.ts";
import { bothSizes, op, type Opcode } from "../opcode.ts";
import { type I32, i32, type I64, i64 } from "../wasm/value.ts";
import { Reg } from "../x86.ts";

const COUNT_MASK = 31;

/** Gives the result, and a way to set the flags from it. */
type Shift = (m: Emitter, value: I32, count: I32) => [I32, (result: I32) => void];

function width(m: Emitter): number {
  return 8 * m.size;
}

function sign(m: Emitter, value: I32): I32 {
  return value.bit(width(m) - 1);
}

/** After a shift by one place, OF says whether the sign changed. */
function shifted(m: Emitter, value: I32, lastOut: I32): (result: I32) => void {
  return (result) => m.flags.given(result, m.size, { CF: lastOut, OF: sign(m, value.xor(result)) });
}

const shl: Shift = (m, value, count) => [
  value.shl(count),
  shifted(m, value, sign(m, value.shl(count.sub(1)))),
];

const shr: Shift = (m, value, count) => [
  value.shr(count),
  shifted(m, value, value.bit(count.sub(1))),
];

const sar: Shift = (m, value, count) => [
  value.signExtend(m.size).shrS(count),
  shifted(m, value, value.signExtend(m.size).bit(count.sub(1))),
];

/** Fills all 32 bits with copies of the operand, so that one rotation suits every size. */
function repeated(m: Emitter, value: I32): I32 {
  return value.mul(0xffffffff / (2 ** width(m) - 1));
}

function rotatedLeft(m: Emitter, result: I32, carry: I32): void {
  m.flags.setCarry(carry, sign(m, result).xor(carry));
}

function rotatedRight(m: Emitter, result: I32, carry: I32): void {
  m.flags.setCarry(carry, sign(m, result.xor(result.shl(1))));
}

const rol: Shift = (m, value, count) => [
  repeated(m, value).rotl(count),
  (result) => rotatedLeft(m, result, result.and(1)),
];

const ror: Shift = (m, value, count) => [
  repeated(m, value).rotr(count),
  (result) => rotatedRight(m, result, sign(m, result)),
];

function throughCarry(direction: "left" | "right"): Shift {
  return (m, value, count) => {
    const bits = width(m) + 1;
    const ring = m.f.let(m.flags.get("CF").widen().shl(width(m)).or(value.widen()));
    const places = count.rem(bits).widen();
    const rest = i64(bits).sub(places);
    const [up, down] = direction === "left" ? [places, rest] : [rest, places];
    const turned = m.f.let(ring.shl(up).or(ring.shr(down)));
    const setFlags = direction === "left" ? rotatedLeft : rotatedRight;
    return [turned.low(), (result) => setFlags(m, result, turned.bit(width(m)).low())];
  };
}

function joined(m: Emitter, high: I32, low: I32): I64 {
  return m.f.let(high.widen().shl(width(m)).or(low.widen()));
}

const shld: Shift = (m, value, count) => {
  const both = joined(m, value, m.reg().get());
  const lastOut = both.bit(i32(2 * width(m)).sub(count).widen()).low();
  return [both.shl(count.widen()).shr(width(m)).low(), shifted(m, value, lastOut)];
};

const shrd: Shift = (m, value, count) => {
  const both = joined(m, m.reg().get(), value);
  return [both.shr(count.widen()).low(), shifted(m, value, both.bit(count.sub(1).widen()).low())];
};

function by(shift: Shift, countOf: (m: Emitter) => I32): (m: Emitter) => void {
  return (m) => {
    const target = m.target();
    const count = m.f.let(countOf(m).and(COUNT_MASK));
    const [full, setFlags] = shift(m, target.get(), count);
    const result = m.f.let(full.truncate(m.size));
    target.set(result);
    m.flags.onlyIf(count, () => setFlags(result));
  };
}

const one = (): I32 => i32(1);
const immediate = (m: Emitter): I32 => m.immediate;
const cl = (m: Emitter): I32 => m.register(Reg.ECX, 4).get();

/** In the order of their encodings. */
const SHIFTS: readonly [string, Shift][] = [
  ["rol", rol],
  ["ror", ror],
  ["rcl", throughCarry("left")],
  ["rcr", throughCarry("right")],
  ["shl", shl],
  ["shr", shr],
  ["sal", shl],
  ["sar", sar],
];

export const shiftOpcodes: Opcode[] = [
  ...SHIFTS.flatMap(([name, shift], group) => [
    ...bothSizes(`C0 /${group} ib`, name, by(shift, immediate)),
    ...bothSizes(`D0 /${group}`, name, by(shift, one)),
    ...bothSizes(`D2 /${group}`, name, by(shift, cl)),
  ]),
  op("0F A4 /r ib", "shld", by(shld, immediate)),
  op("0F A5 /r", "shld", by(shld, cl)),
  op("0F AC /r ib", "shrd", by(shrd, immediate)),
  op("0F AD /r", "shrd", by(shrd, cl)),
];
