/** Far jumps, calls and returns: between segments, through call gates and to tasks. */

import type { Core } from "../core.ts";
import { Descriptor, rplOf } from "../descriptor.ts";
import { Flag, Reg, Seg, Vector } from "../x86.ts";
import {
  checkEntryPoint,
  codeSegmentAtRpl,
  dropPrivilegedSegments,
  gateTarget,
  isVisible,
  presentSegment,
  runsAt,
  stackSegment,
} from "./segments.ts";
import { SystemStack } from "./stack.ts";
import { fetchDescriptor, refuse } from "./tables.ts";
import { switchTask } from "./task.ts";
import { innerStack } from "./tss.ts";

/** Where a far transfer leads, once gates are seen through. */
interface Destination {
  readonly selector: number;
  readonly code: Descriptor;
  readonly eip: number;
  readonly cpl: number;
  readonly gate?: Descriptor;
}

/** Gives a destination, or the selector of a task. */
function resolve(core: Core, selector: number, eip: number): Destination | number {
  const { cpl } = core.state;
  if (core.state.hasFlag(Flag.VM)) {
    return { selector, code: Descriptor.virtual8086(selector), eip, cpl };
  }
  const target = fetchDescriptor(core, selector, Vector.GP);
  if (!isVisible(core, selector, target)) refuse(core, Vector.GP, selector);
  if (target.isCode && runsAt(target, cpl)) {
    return { selector, code: presentSegment(core, selector, target), eip, cpl };
  }
  const type = target.systemType;
  if (type === "tss") return selector;
  if (type !== "call-gate" && type !== "task-gate") refuse(core, Vector.GP, selector);
  if (!target.present) refuse(core, Vector.NP, selector);
  if (type === "task-gate") return target.gateSelector;
  const through = { selector: target.gateSelector, eip: target.gateOffset, gate: target };
  return { ...through, ...gateTarget(core, target) };
}

function toTask(core: Core, how: "jump" | "call", selector: number): void {
  switchTask(core, { how, selector, eip: core.state.nextEip, eflags: core.eflags });
}

export function farJump(core: Core, selector: number, eip: number): void {
  const to = resolve(core, selector, eip);
  if (typeof to === "number") return toTask(core, "jump", to);
  if (to.cpl !== core.state.cpl) refuse(core, Vector.GP, to.selector);
  checkEntryPoint(core, to.code, to.eip);
  core.enterCode(to.selector, to.code, to.eip, to.cpl);
}

export function farCall(core: Core, selector: number, eip: number, operandSize: number): void {
  const { state } = core;
  const to = resolve(core, selector, eip);
  if (typeof to === "number") return toTask(core, "call", to);
  const size = to.gate?.wordSize ?? operandSize;
  const caller = SystemStack.current(core);
  let stack = caller;
  if (to.gate && to.cpl < state.cpl) {
    stack = innerStack(core, to.cpl);
    stack.push(size, caller.selector);
    stack.push(size, state.registers[Reg.ESP]);
    const parameters = Array.from({ length: to.gate.gateParameters }, () => caller.pop(size));
    for (const parameter of parameters.reverse()) stack.push(size, parameter);
  }
  stack.push(size, state.selector(Seg.CS));
  stack.push(size, state.nextEip);
  checkEntryPoint(core, to.code, to.eip);
  stack.commit();
  core.enterCode(to.selector, to.code, to.eip, to.cpl);
}

/** The end of `retf` and `iret`, which have popped a far pointer of `size`-byte words. */
export function returnTo(
  core: Core,
  stack: SystemStack,
  { selector, eip, size, released }: {
    selector: number;
    eip: number;
    size: number;
    released: number;
  },
): void {
  const { state } = core;
  const virtual8086 = state.hasFlag(Flag.VM);
  const cpl = virtual8086 ? state.cpl : rplOf(selector);
  if (cpl < state.cpl) refuse(core, Vector.GP, selector);
  const code = virtual8086
    ? Descriptor.virtual8086(selector)
    : codeSegmentAtRpl(core, selector, Vector.GP);
  stack.move(released);
  if (cpl > state.cpl) {
    const pointer = stack.pop(size);
    const ss = stack.popSelector(size);
    stack = new SystemStack(core, ss, stackSegment(core, ss, cpl, Vector.GP), pointer, cpl);
    stack.move(released);
  }
  checkEntryPoint(core, code, eip);
  stack.commit();
  if (cpl > state.cpl) dropPrivilegedSegments(core, cpl);
  core.enterCode(selector, code, eip, cpl);
}

export function farReturn(core: Core, size: number, released: number): void {
  const stack = SystemStack.current(core);
  const eip = stack.pop(size);
  returnTo(core, stack, { selector: stack.popSelector(size), eip, size, released });
}
