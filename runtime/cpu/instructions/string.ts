/**
 * String instructions. With a `rep` prefix one retires once, when its count runs out. Until then
 * it can stop between two elements, with EIP still on it, and be taken up again.
 */

import type { Address, Emitter } from "../emitter.ts";
import { State, TLB_LIMIT_OFFSET } from "../layout.ts";
import type { AccessName } from "../linear-memory.ts";
import { bothSizes, type Opcode } from "../opcode.ts";
import { intCell } from "../wasm/function.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { bitIndex, Flag, PAGE_SIZE, Reg, Seg } from "../x86.ts";
import { checkPort, portIn, portInDx, portOut } from "./ports.ts";

/** Rough costs, in nanoseconds: of one turn of the loop, and of one with a port access in it. */
const ELEMENT_COST = 8;
const PORT_COST = 200;
const BULK_ELEMENTS_PER_NANOSECOND = 4;

/** As many elements as can be done at once, and the code that does them. */
interface Run {
  readonly count: I32;
  emit(bytes: I32): void;
}

interface StringOperation {
  /** The registers that move on after each element. */
  readonly pointers: readonly number[];
  /** `repe` and `repne` also stop on ZF. */
  readonly compares?: boolean;
  readonly usesPorts?: boolean;
  element(m: Emitter): void;
  run?(m: Emitter): Run;
}

function source(m: Emitter): Address {
  return { offset: m.register(Reg.ESI, m.form.addressSize).get() };
}

function destination(m: Emitter): Address {
  return { segment: Seg.ES, offset: m.register(Reg.EDI, m.form.addressSize).get() };
}

function least(a: I32, b: I32): I32 {
  return select(a.lt(b), a, b);
}

/** How many elements lie between an address and the end of its page, or 0 if the TLB misses. */
function room(m: Emitter, access: AccessName, address: Address): { count: I32; pointer: I32 } {
  const linear = m.linear(access, m.size, address);
  const { limit, addend } = m.probe(access, linear);
  const bytes = select(linear.lt(limit), limit.add(PAGE_SIZE - TLB_LIMIT_OFFSET).sub(linear), 0);
  return { count: m.f.let(bytes.shr(bitIndex(m.size))), pointer: m.f.let(linear.add(addend)) };
}

const move: StringOperation = {
  pointers: [Reg.ESI, Reg.EDI],
  element: (m) => m.memory(m.size, destination(m)).set(m.memory(m.size, source(m)).get()),
  run(m) {
    const from = room(m, "read", source(m));
    const to = room(m, "write", destination(m));
    // A copy onto its own tail repeats a pattern, which one bulk move would not.
    const apart = m.f.let(to.pointer.sub(from.pointer).shr(bitIndex(m.size)));
    return {
      count: least(m.f.let(least(from.count, to.count)), apart),
      emit: (bytes) => m.f.copy(to.pointer, from.pointer, bytes),
    };
  },
};

const store: StringOperation = {
  pointers: [Reg.EDI],
  element: (m) => m.memory(m.size, destination(m)).set(m.register(Reg.EAX).get()),
  run(m) {
    const to = room(m, "write", destination(m));
    const value = m.register(Reg.EAX).get();
    const sameBytes = value.truncate(1).mul(0x01010101).truncate(m.size).eq(value);
    return { count: select(sameBytes, to.count, 0), emit: (n) => m.f.fill(to.pointer, value, n) };
  },
};

const load: StringOperation = {
  pointers: [Reg.ESI],
  element: (m) => m.register(Reg.EAX).set(m.memory(m.size, source(m)).get()),
};

const compare: StringOperation = {
  pointers: [Reg.ESI, Reg.EDI],
  compares: true,
  element(m) {
    m.flags.sub(m.memory(m.size, source(m)).get(), m.memory(m.size, destination(m)).get(), m.size);
  },
};

const scan: StringOperation = {
  pointers: [Reg.EDI],
  compares: true,
  element(m) {
    m.flags.sub(m.register(Reg.EAX).get(), m.memory(m.size, destination(m)).get(), m.size);
  },
};

const input: StringOperation = {
  usesPorts: true,
  pointers: [Reg.EDI],
  element(m) {
    // Reading a port has effects, so the fault must come first.
    const { pointer, commit } = m.reach("write", m.size, destination(m));
    m.f.store(intCell(m.size), pointer, portIn(m, portInDx(m)));
    commit();
  },
};

const output: StringOperation = {
  usesPorts: true,
  pointers: [Reg.ESI],
  element(m) {
    portOut(m, portInDx(m), m.memory(m.size, source(m)).get());
  },
};

function advance(m: Emitter, registers: readonly number[], distance: I32): void {
  for (const index of registers) {
    const register = m.register(index, m.form.addressSize);
    register.set(register.get().add(distance));
  }
}

function doElement(m: Emitter, { element, pointers }: StringOperation): void {
  element(m);
  advance(m, pointers, m.f.let(select(m.state("eflags").and(Flag.DF), -m.size, m.size)));
}

function remaining(m: Emitter): I32 {
  return m.register(Reg.ECX, m.form.addressSize).get();
}

/** The run that can be done now: none if it goes backwards, or each element must be seen. */
function nextRun(m: Emitter, operation: StringOperation): Run {
  if (!operation.run || m.form.addressSize !== 4 || !m.isFlat(m.field("segment"))) {
    return { count: i32(0), emit() {} };
  }
  const { count, emit } = operation.run(m);
  const barred = m.state("eflags").and(Flag.DF).or(m.state("attention"));
  return { count: m.f.let(select(barred, 0, least(m.f.let(count), remaining(m)))), emit };
}

function doRun(m: Emitter, operation: StringOperation, { count, emit }: Run): void {
  const bytes = m.f.let(count.mul(m.size));
  // With nothing to move the pointers may be wild, and WebAssembly would trap on them.
  m.f.if(bytes, () => emit(bytes));
  advance(m, operation.pointers, bytes);
  advance(m, [Reg.ECX], count.negate());
}

function repeatUntilDone(m: Emitter, operation: StringOperation): void {
  const { f } = m;
  f.block((done) =>
    f.loop((again) => {
      const run = nextRun(m, operation);
      m.when(run.count, () => doRun(m, operation, run), () => {
        doElement(m, operation);
        advance(m, [Reg.ECX], i32(-1));
      });
      m.flags.save();
      f.branchIf(remaining(m).isZero(), done);
      if (operation.compares) {
        f.branchIf(m.flags.get("ZF").ne(Number(m.form.repeat === "rep")), done);
      }

      const bulk = run.count.shr(bitIndex(BULK_ELEMENTS_PER_NANOSECOND));
      const patience = m.spend(bulk.add(operation.usesPorts ? PORT_COST : ELEMENT_COST));
      f.branchIf(patience.gtS(0).and(m.state("attention").isZero()), again);
      f.store("i32", State.attention, 1);
      f.store("i32", State.suspended, 1);
      f.return();
    })
  );
}

function string(encoding: string, name: string, operation: StringOperation): Opcode[] {
  const { usesPorts } = operation;
  return bothSizes(encoding, name, (m) => {
    if (usesPorts) checkPort(m, portInDx(m));
    if (m.form.repeat === "none") return doElement(m, operation);
    const run = nextRun(m, operation);
    m.rarely(run.count.ne(remaining(m)), () => repeatUntilDone(m, operation));
    doRun(m, operation, run);
  }, { repeatable: true, flow: usesPorts ? "system" : undefined });
}

export const stringOpcodes: Opcode[] = [
  ...string("6C", "ins", input),
  ...string("6E", "outs", output),
  ...string("A4", "movs", move),
  ...string("A6", "cmps", compare),
  ...string("AA", "stos", store),
  ...string("AC", "lods", load),
  ...string("AE", "scas", scan),
];
