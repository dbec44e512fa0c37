/** The instructions that work on EFLAGS itself. */

import { type Emitter, hostFunction } from "../emitter.ts";
import { State } from "../layout.ts";
import { op, type Opcode } from "../opcode.ts";
import { ALWAYS_POPPED } from "../system/eflags.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { AH, Flag, IOPL_SHIFT, Reg, STATUS_FLAGS, Vector } from "../x86.ts";
import { push } from "./stack.ts";

/** The setter sees to what a change may bring: single steps, alignment checks, an interrupt. */
const setEflags = hostFunction(["i32"], undefined, (core, value) => {
  core.eflags = value;
});

function lacksIoPrivilege(m: Emitter): I32 {
  return m.state("cpl").gt(m.state("eflags").and(Flag.IOPL).shr(IOPL_SHIFT));
}

/** Virtual-8086 code may see its flags only at IOPL 3. Its segments are never flat. */
function checkVirtual8086(m: Emitter): void {
  if (!m.form.segmented) return;
  m.faultIf(select(m.state("eflags").and(Flag.VM), lacksIoPrivilege(m), 0), Vector.GP);
}

function changeControlFlag(m: Emitter, flag: number, set: boolean): void {
  const eflags = m.state("eflags");
  m.f.store("i32", State.eflags, set ? eflags.or(flag) : eflags.and(~flag));
}

function pushFlags(m: Emitter): void {
  checkVirtual8086(m);
  push(m, m.state("eflags").and(~(Flag.VM | Flag.RF)).or(m.flags.all()));
}

function popFlags(m: Emitter): void {
  checkVirtual8086(m);
  const stack = m.stack();
  const popped = stack.pop();
  const old = m.state("eflags");
  const writable = m.f.let(
    select(m.state("cpl"), ALWAYS_POPPED, ALWAYS_POPPED | Flag.IOPL)
      .or(select(lacksIoPrivilege(m), 0, Flag.IF)).truncate(m.size),
  );
  const eflags = m.f.let(old.and(writable.not()).or(popped.and(writable)));
  const takesInterrupt = select(m.state("interruptLine"), eflags.and(Flag.IF), 0);
  m.rarely(eflags.xor(old).and(Flag.TF | Flag.AC).or(takesInterrupt), () => {
    stack.commit();
    m.f.call(setEflags, eflags);
  });
  stack.commit();
  m.f.store("i32", State.eflags, eflags.and(~STATUS_FLAGS));
  m.flags.assign(eflags);
}

/** Interrupts wait for one more instruction, so that `sti; hlt` cannot miss one. */
function enableInterrupts(m: Emitter): void {
  m.faultIf(lacksIoPrivilege(m), Vector.GP);
  const old = m.state("eflags");
  const castShadow = (): void => {
    m.f.if(old.and(Flag.IF).isZero(), () => m.f.store("i32", State.shadow, m.retired));
  };
  m.rarely(m.state("interruptLine"), () => {
    castShadow();
    m.f.call(setEflags, old.or(m.flags.all()).or(Flag.IF));
  });
  castShadow();
  changeControlFlag(m, Flag.IF, true);
}

export const eflagsOpcodes: Opcode[] = [
  op("F5", "cmc", (m) => m.flags.setCarry(m.f.let(m.flags.get("CF").isZero()))),
  op("F8", "clc", (m) => m.flags.setCarry(i32(0))),
  op("F9", "stc", (m) => m.flags.setCarry(i32(1))),
  op("FC", "cld", (m) => changeControlFlag(m, Flag.DF, false)),
  op("FD", "std", (m) => changeControlFlag(m, Flag.DF, true)),
  op("FA", "cli", (m) => {
    m.faultIf(lacksIoPrivilege(m), Vector.GP);
    changeControlFlag(m, Flag.IF, false);
  }),
  op("FB", "sti", enableInterrupts),
  op("9C", "pushfd", pushFlags),
  op("9D", "popfd", popFlags),
  op("9E", "sahf", (m) => {
    m.flags.assign(m.register(AH, 1).get().or(m.flags.get("OF").mul(Flag.OF)));
  }),
  op("9F", "lahf", (m) => m.register(AH, 1).set(m.flags.all().or(Flag.ALWAYS_SET))),
  op("D6", "salc", (m) => m.register(Reg.EAX, 1).set(m.flags.get("CF").negate())),
];
