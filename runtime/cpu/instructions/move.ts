/** Moving, extending and exchanging integers. */

import type { Emitter, Operand } from "../emitter.ts";
import { CONDITION_NAMES } from "../flags.ts";
import { bothSizes, hexByte, op, type Opcode } from "../opcode.ts";
import { select } from "../wasm/value.ts";
import { Reg, type Size, Vector } from "../x86.ts";

function load(m: Emitter): void {
  m.reg().set(m.rm().get());
}

function store(m: Emitter): void {
  m.rm().set(m.reg().get());
}

function storeImmediate(m: Emitter): void {
  m.rm().set(m.immediate);
}

function exchange(first: Operand, second: Operand): void {
  const [a, b] = [first.get(), second.get()];
  first.set(b);
  second.set(a);
}

function extend(m: Emitter, from: Size, signed: boolean): void {
  const value = m.rm(from).get();
  m.reg().set(signed ? value.signExtend(from) : value);
}

function exchangeAndAdd(m: Emitter): void {
  const target = m.target();
  const old = target.get();
  const sum = m.f.let(m.flags.add(old, m.reg().get(), m.size));
  m.reg().set(old);
  target.set(sum);
}

/** Memory is written even when the comparison fails, so a read-only page faults either way. */
function compareAndExchange(m: Emitter): void {
  const target = m.target();
  const accumulator = m.register(Reg.EAX);
  const [old, expected, replacement] = [target.get(), accumulator.get(), m.reg().get()];
  m.flags.sub(expected, old, m.size);
  accumulator.set(old);
  target.set(select(old.eq(expected), replacement, old));
}

function compareAndExchangeEight(m: Emitter): void {
  const [eax, ecx, edx, ebx] = [Reg.EAX, Reg.ECX, Reg.EDX, Reg.EBX].map((r) => m.register(r, 4));
  const { pointer, commit } = m.reach("modify", 8);
  const old = m.f.load("i64", pointer);
  const equal = m.f.let(old.low().eq(eax.get()).and(old.high().eq(edx.get())));
  m.f.store("i64", pointer, select(equal, ecx.get().widen().shl(32).or(ebx.get().widen()), old));
  commit();
  eax.set(old.low());
  edx.set(old.high());
  m.flags.setZero(equal);
}

function swapBytes(m: Emitter): void {
  const value = m.reg().get();
  // With a 16-bit operand the manual leaves the result open, and processors give zero.
  if (m.size === 2) return m.reg().set(value.and(0));
  m.reg().set(value.and(0x00ff00ff).rotr(8).or(value.and(0xff00ff00).rotl(8)));
}

function checkBounds(m: Emitter): void {
  const [index, lower, upper] = [m.reg(), m.rm(), m.memory(m.size, m.beyond(m.size))]
    .map((operand) => operand.get().signExtend(m.size));
  m.faultIf(index.ltS(lower).or(index.gtS(upper)), Vector.BR);
}

function translate(m: Emitter): void {
  const al = m.register(Reg.EAX, 1);
  const offset = m.register(Reg.EBX, 4).get().add(al.get()).truncate(m.form.addressSize);
  al.set(m.memory(1, { offset }).get());
}

function nothing(): void {}

const LOCKABLE = { lockable: true };
/** Prefetches, and the encodings that later processors turned into other hints. */
const HINT_NOPS = [0x18, 0x19, 0x1a, 0x1b, 0x1c, 0x1d, 0x1e, 0x1f];

export const moveOpcodes: Opcode[] = [
  ...bothSizes("88 /r", "mov", store),
  ...bothSizes("8A /r", "mov", load),
  ...bothSizes("A0 moffs", "mov", load),
  ...bothSizes("A2 moffs", "mov", store),
  ...bothSizes("C6 /0 iz", "mov", storeImmediate),
  op("B0+r iz", "mov", storeImmediate, { byte: true }),
  op("B8+r iz", "mov", storeImmediate),
  op("0F B6 /r", "movzx", (m) => extend(m, 1, false)),
  op("0F B7 /r", "movzx", (m) => extend(m, 2, false)),
  op("0F BE /r", "movsx", (m) => extend(m, 1, true)),
  op("0F BF /r", "movsx", (m) => extend(m, 2, true)),
  op("98", "cwde", (m) => {
    const accumulator = m.register(Reg.EAX);
    accumulator.set(accumulator.get().signExtend(m.size / 2));
  }),
  op("99", "cdq", (m) => {
    m.register(Reg.EDX).set(m.register(Reg.EAX).get().signExtend(m.size).shrS(31));
  }),
  op("8D /r:m", "lea", (m) => m.reg().set(m.offset())),
  op("D7", "xlatb", translate),
  op("62 /r:m", "bound", checkBounds),
  op("0F C8+r", "bswap", swapBytes),

  ...CONDITION_NAMES.flatMap((name, code) => [
    op(`0F ${hexByte(0x40 + code)} /r`, `cmov${name}`, (m) => {
      const value = m.rm().get();
      m.reg().set(select(m.flags.condition(code), value, m.reg().get()));
    }),
    op(`0F ${hexByte(0x90 + code)} /r`, `set${name}`, (m) => {
      m.rm().set(m.flags.condition(code));
    }, { byte: true }),
  ]),

  // The first that fits wins, so `nop` goes before the exchange of EAX with itself.
  op("90", "nop", nothing),
  ...HINT_NOPS.map((byte) => op(`0F ${hexByte(byte)} /r`, "nop", nothing)),
  op("90+r", "xchg", (m) => exchange(m.reg(), m.register(Reg.EAX))),
  ...bothSizes("86 /r", "xchg", (m) => exchange(m.target(), m.reg()), LOCKABLE),
  ...bothSizes("0F C0 /r", "xadd", exchangeAndAdd, LOCKABLE),
  ...bothSizes("0F B0 /r", "cmpxchg", compareAndExchange, LOCKABLE),
  op("0F C7 /1:m", "cmpxchg8b", compareAndExchangeEight, LOCKABLE),
];
