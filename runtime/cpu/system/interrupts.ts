/** Into a handler through the IDT, and back by `iret` (Intel SDM volume 3, chapter 6). */

import type { Trap } from "../../roles.ts";
import type { Core } from "../core.ts";
import { Descriptor, DESCRIPTOR_BYTES } from "../descriptor.ts";
import { Flag, Reg, Seg, USER_RING, Vector } from "../x86.ts";
import { restoredByIret } from "./eflags.ts";
import { returnTo } from "./far.ts";
import { checkEntryPoint, DATA_SEGMENTS, gateTarget } from "./segments.ts";
import { SystemStack } from "./stack.ts";
import { readDescriptorAt, refuse } from "./tables.ts";
import { switchTask } from "./task.ts";
import { innerStack, TSS_LINK } from "./tss.ts";

/** In an error code: the index is into the IDT. */
const IN_IDT = 2;
const CLEARED_ON_ENTRY = Flag.TF | Flag.NT | Flag.RF | Flag.VM;

/** Retires the current instruction, and leaves its trap to the switcher. */
export function trapAfter(core: Core, kind: Trap["kind"], vector: number): void {
  const { eip, nextEip } = core.state;
  core.state.eip = eip;
  core.exitWith({ reason: "trap", trap: { kind, vector, eip, returnEip: nextEip } });
}

function gateFor(core: Core, { kind, vector }: Trap): Descriptor {
  const { idtr, cpl } = core.state;
  const offset = vector * DESCRIPTOR_BYTES;
  if (offset + DESCRIPTOR_BYTES - 1 > idtr.limit) core.raise(Vector.GP, offset | IN_IDT);
  const gate = readDescriptorAt(core, idtr.base + offset);
  const type = gate.systemType;
  const isGate = type === "interrupt-gate" || type === "trap-gate" || type === "task-gate";
  if (!isGate || kind === "software" && gate.dpl < cpl) core.raise(Vector.GP, offset | IN_IDT);
  if (!gate.present) core.raise(Vector.NP, offset | IN_IDT);
  return gate;
}

export function enterHandler(core: Core, trap: Trap): void {
  const { state } = core;
  const { errorCode, returnEip } = trap;
  const gate = gateFor(core, trap);
  // RF keeps an instruction's breakpoint from firing again when a fault restarts it.
  const restarts = trap.kind === "exception" && trap.vector !== Vector.DB &&
    trap.vector !== Vector.DF;
  const eflags = core.eflags | (restarts ? Flag.RF : 0);
  if (gate.systemType === "task-gate") {
    const selector = gate.gateSelector;
    return switchTask(core, { how: "call", selector, eip: returnEip, eflags, errorCode });
  }

  const { code, cpl } = gateTarget(core, gate);
  const fromVirtual8086 = state.hasFlag(Flag.VM);
  if (fromVirtual8086 && cpl !== 0) refuse(core, Vector.GP, gate.gateSelector);
  const size = gate.wordSize;
  const stack = cpl < state.cpl ? innerStack(core, cpl) : SystemStack.current(core);
  if (fromVirtual8086) {
    for (const segment of DATA_SEGMENTS.toReversed()) stack.push(size, state.selector(segment));
  }
  if (cpl < state.cpl) {
    stack.push(size, state.selector(Seg.SS));
    stack.push(size, state.registers[Reg.ESP]);
  }
  stack.push(size, eflags);
  stack.push(size, state.selector(Seg.CS));
  stack.push(size, returnEip);
  if (errorCode !== undefined) stack.push(size, errorCode);
  checkEntryPoint(core, code, gate.gateOffset);

  stack.commit();
  if (fromVirtual8086) {
    for (const segment of DATA_SEGMENTS) state.setSegment(segment, 0, Descriptor.NULL);
  }
  state.clearFlags(CLEARED_ON_ENTRY | (gate.systemType === "interrupt-gate" ? Flag.IF : 0));
  core.enterCode(gate.gateSelector, code, gate.gateOffset, cpl);
}

function enterVirtual8086(
  core: Core,
  stack: SystemStack,
  cs: number,
  eip: number,
  eflags: number,
): void {
  const { state } = core;
  const esp = stack.pop(4);
  const popped = [Seg.SS, ...DATA_SEGMENTS].map((segment) => [segment, stack.popSelector(4)]);
  for (const [segment, selector] of popped) {
    state.setSegment(segment, selector, Descriptor.virtual8086(selector));
  }
  state.registers[Reg.ESP] = esp;
  core.eflags = eflags;
  core.enterCode(cs, Descriptor.virtual8086(cs), eip & 0xffff, USER_RING);
}

export function interruptReturn(core: Core, size: number): void {
  const { state } = core;
  if (core.nmiBlocked) state.requestAttention();
  core.nmiBlocked = false;
  if (state.hasFlag(Flag.VM)) {
    if (state.iopl !== USER_RING) core.raise(Vector.GP);
  } else if (state.hasFlag(Flag.NT)) {
    const selector = core.memory.read(state.segment(Seg.TR).base + TSS_LINK, 2);
    return switchTask(core, { how: "return", selector, eip: state.nextEip, eflags: core.eflags });
  }

  const stack = SystemStack.current(core);
  const eip = stack.pop(size);
  const selector = stack.popSelector(size);
  const popped = stack.pop(size);
  if (popped & Flag.VM && state.cpl === 0) {
    return enterVirtual8086(core, stack, selector, eip, popped);
  }
  const restored = restoredByIret(state, size);
  returnTo(core, stack, { selector, eip, size, released: 0 });
  core.eflags = core.eflags & ~restored | popped & restored;
}
