/** `sysenter` and `sysexit` without leaving generated code, between rings that are both flat. */

import { DESCRIPTOR_BYTES, RPL_MASK } from "../descriptor.ts";
import { type Emitter, hostFunction } from "../emitter.ts";
import { segmentField, State, SUPERVISOR_TLB, USER_TLB } from "../layout.ts";
import { op, type Opcode } from "../opcode.ts";
import { KERNEL, type Ring, sysenter, sysexit, USER } from "../system/sysenter.ts";
import { peek } from "../wasm/function.ts";

import { type I32, i32 } from "../wasm/value.ts";
import { Flag, Reg, Seg } from "../x86.ts";

const enterSlowly = hostFunction([], undefined, sysenter);
const exitSlowly = hostFunction([], undefined, sysexit);

function attributesOf(segment: number): number {
  return segmentField(segment, "descriptor") + 4;
}

/** Bases and limits stay as they are, since the segments that it replaces are flat too. */
function changeRing(
  m: Emitter,
  from: Ring,
  to: Ring,
  slowly: typeof enterSlowly,
): void {
  const { f } = m;
  const first = f.let(m.state("sysenterCs").and(0xffff & ~RPL_MASK));
  const unusual = first.isZero().or(m.state("segmentedRings")).or(m.state("cpl").ne(from.cpl))
    .or(peek("i32", attributesOf(Seg.CS)).ne(from.code.high))
    .or(Number(m.form.segmented || m.size !== 4));
  m.rarely(unusual, () => f.call(slowly));

  const cs = f.let(first.add(to.offset | to.cpl));
  f.store("u16", segmentField(Seg.CS, "selector"), cs);
  f.store("u16", segmentField(Seg.SS, "selector"), cs.add(DESCRIPTOR_BYTES));
  f.store("i32", attributesOf(Seg.CS), to.code.high);
  f.store("i32", attributesOf(Seg.SS), to.stack.high);
  f.store("i32", State.cpl, to.cpl);
  f.store("i32", State.tlb, to === USER ? USER_TLB : SUPERVISOR_TLB);
}

/** Unlike `m.jump`, it has no limit to check. */
function resumeAt(m: Emitter, eip: I32, esp: I32): void {
  m.register(Reg.ESP, 4).set(esp);
  m.transfer = { target: eip, condition: i32(1) };
}

export const systemCallOpcodes: Opcode[] = [
  op("0F 34", "sysenter", (m) => {
    changeRing(m, USER, KERNEL, enterSlowly);
    m.f.store("i32", State.eflags, m.state("eflags").and(~Flag.IF));
    resumeAt(m, m.state("sysenterEip"), m.state("sysenterEsp"));
  }, { flow: "system call" }),
  op("0F 35", "sysexit", (m) => {
    changeRing(m, KERNEL, USER, exitSlowly);
    m.f.store("i32", State.userEntries, m.state("userEntries").add(1));
    resumeAt(m, m.register(Reg.EDX, 4).get(), m.register(Reg.ECX, 4).get());
  }, { flow: "system return" }),
];
