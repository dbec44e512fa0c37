/**
 * String instructions. With a `rep` prefix one retires once, when its count runs out. Until then
 * it can stop between two elements, with EIP still on it, and be taken up again.
 */

import type { Address, Emitter } from "../emitter.ts";
import { State } from "../layout.ts";
import type { AccessName } from "../linear-memory.ts";
import { bothSizes, type Opcode } from "../opcode.ts";
import { intCell, peek } from "../wasm/function.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { bitIndex, Flag, PAGE_MASK, PAGE_SIZE, Reg, Seg } from "../x86.ts";
import { checkPort, portIn, portInDx, portOut } from "./ports.ts";

/** Rough costs, in nanoseconds: of one turn of the loop, and of one with a port access in it. */
const ELEMENT_COST = 8;
const PORT_COST = 200;
const BULK_ELEMENTS_PER_NANOSECOND = 4;
/** Compiled code does not account for its time, so it leaves longer ones to the cold tier. */
const LONGEST_SEARCH = 64;

/** As many elements as can be done at once, and the code that does them. */
interface Run {
  readonly count: I32;
  /** Not zero if the last of them ends the instruction, whatever the count. */
  readonly stops?: I32;
  emit(bytes: I32): void;
}

interface StringOperation {
  /** The registers that move on after each element. */
  readonly pointers: readonly number[];
  /** `repe` and `repne` also stop on ZF. */
  readonly compares?: boolean;
  readonly usesPorts?: boolean;
  element(m: Emitter): void;
  /** It may take at most `most` elements. */
  run?(m: Emitter, most: I32): Run;
}

function source(m: Emitter): Address {
  return { offset: m.register(Reg.ESI, m.form.addressSize).get() };
}

function destination(m: Emitter): Address {
  return { segment: Seg.ES, offset: m.register(Reg.EDI, m.form.addressSize).get() };
}

function least(m: Emitter, ...values: I32[]): I32 {
  return values.reduce((a, b) => m.f.let(select(a.lt(b), a, b)));
}

function goesDown(m: Emitter): I32 {
  return m.state("eflags").and(Flag.DF);
}

/** `distance`, in the direction in which the pointers move. */
function directed(m: Emitter, distance: I32): I32 {
  return m.f.let(select(goesDown(m), distance.negate(), distance));
}

/** The elements from an address to the edge of its page; none if the TLB misses. */
interface Room {
  readonly count: I32;
  readonly pointer: I32;
}

function room(m: Emitter, access: AccessName, address: Address): Room {
  const linear = m.linear(access, m.size, address);
  const { limit, addend } = m.probe(access, linear);
  const offset = linear.and(PAGE_MASK);
  const bytes = select(goesDown(m), offset.add(m.size), i32(PAGE_SIZE).sub(offset));
  const count = select(linear.lt(limit), bytes.shr(bitIndex(m.size)), 0);
  return { count: m.f.let(count), pointer: m.f.let(linear.add(addend)) };
}

/** Where the next `bytes` of a room begin in memory. */
function startOf(m: Emitter, { pointer }: Room, bytes: I32): I32 {
  return pointer.sub(select(goesDown(m), bytes.sub(m.size), 0));
}

const move: StringOperation = {
  pointers: [Reg.ESI, Reg.EDI],
  element: (m) => m.memory(m.size, destination(m)).set(m.memory(m.size, source(m)).get()),
  run(m, most) {
    const from = room(m, "read", source(m));
    const to = room(m, "write", destination(m));
    // A copy onto its own tail repeats a pattern, which one bulk move would not.
    const apart = m.f.let(directed(m, to.pointer.sub(from.pointer)).shr(bitIndex(m.size)));
    return {
      count: least(m, most, from.count, to.count, apart),
      emit: (bytes) => m.f.copy(startOf(m, to, bytes), startOf(m, from, bytes), bytes),
    };
  },
};

const store: StringOperation = {
  pointers: [Reg.EDI],
  element: (m) => m.memory(m.size, destination(m)).set(m.register(Reg.EAX).get()),
  run(m, most) {
    const to = room(m, "write", destination(m));
    const value = m.register(Reg.EAX).get();
    const sameBytes = value.truncate(1).mul(0x01010101).truncate(m.size).eq(value);
    return {
      count: least(m, most, m.f.let(select(sameBytes, to.count, 0))),
      emit: (bytes) => m.f.fill(startOf(m, to, bytes), value, bytes),
    };
  },
};

/** Looks ahead for the pair that ends a `repe` or a `repne`. `left` takes a distance in bytes. */
function search(m: Emitter, most: I32, left: (distance: I32) => I32): Run {
  const { f, size } = m;
  const { count: available, pointer } = room(m, "read", destination(m));
  const limit = least(m, most, available, i32(LONGEST_SEARCH));
  const stride = directed(m, i32(size));
  const [count, stops, a, b] = Array.from({ length: 4 }, () => f.variable(i32(0)));
  f.block((done) =>
    f.loop((again) => {
      f.branchIf(count.value.eq(limit), done);
      const distance = f.let(count.value.mul(stride));
      a.set(left(distance));
      b.set(peek(intCell(size), pointer.add(distance)));
      count.set(count.value.add(1));
      stops.set(m.form.repeat === "rep" ? a.value.ne(b.value) : a.value.eq(b.value));
      f.branchIf(stops.value.isZero(), again);
    })
  );

  return {
    count: count.value,
    stops: stops.value,
    emit: () => m.flags.sub(a.value, b.value, size),
  };
}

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
  run(m, most) {
    const { count, pointer } = room(m, "read", source(m));
    return search(
      m,
      least(m, most, count),
      (distance) => peek(intCell(m.size), pointer.add(distance)),
    );
  },
};

const scan: StringOperation = {
  pointers: [Reg.EDI],
  compares: true,
  element(m) {
    m.flags.sub(m.register(Reg.EAX).get(), m.memory(m.size, destination(m)).get(), m.size);
  },
  run(m, most) {
    const wanted = m.register(Reg.EAX).get();
    return search(m, most, () => wanted);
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
  advance(m, pointers, directed(m, i32(m.size)));
}

function remaining(m: Emitter): I32 {
  return m.register(Reg.ECX, m.form.addressSize).get();
}

/** The run that can be done now: none if each element must be seen. */
function nextRun(m: Emitter, operation: StringOperation): Run {
  if (!operation.run || m.form.addressSize !== 4 || !m.isFlat(m.field("segment"))) {
    return { count: i32(0), emit() {} };
  }
  return operation.run(m, m.f.let(select(m.state("attention"), 0, remaining(m))));
}

function doRun(m: Emitter, operation: StringOperation, { count, emit }: Run): void {
  const bytes = m.f.let(count.mul(m.size));
  // With nothing to do the flags stay, and the pointers may be so wild that WebAssembly would trap.
  if (operation.compares) m.flags.onlyIf(count, () => emit(bytes));
  else m.f.if(bytes, () => emit(bytes));
  advance(m, operation.pointers, directed(m, bytes));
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
    const finishes = run.count.eq(remaining(m)).or(run.stops ?? 0);
    m.rarely(finishes.isZero(), () => repeatUntilDone(m, operation));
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
