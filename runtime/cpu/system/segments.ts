/** The checks on loading a segment register (Intel SDM volume 3, chapter 5). */

import type { Core } from "../core.ts";
import { Descriptor, isNull, rplOf, type SystemType } from "../descriptor.ts";
import { State } from "../layout.ts";
import { Flag, Seg, Vector } from "../x86.ts";
import {
  fetchDescriptor,
  fetchGlobalDescriptor,
  findDescriptor,
  markAccessed,
  markBusy,
  refuse,
} from "./tables.ts";

export const DATA_SEGMENTS: readonly number[] = [Seg.ES, Seg.DS, Seg.FS, Seg.GS];

/** In each check here, `vector` is what a bad selector raises: #GP, or #TS if a TSS named it. */
export function stackSegment(
  core: Core,
  selector: number,
  cpl: number,
  vector: number,
): Descriptor {
  const stack = fetchDescriptor(core, selector, vector);
  if (rplOf(selector) !== cpl || !stack.writable || stack.dpl !== cpl) {
    refuse(core, vector, selector);
  }
  if (!stack.present) refuse(core, Vector.SS, selector);
  return markAccessed(core, stack);
}

export function dataSegment(core: Core, selector: number, vector: number): Descriptor {
  if (isNull(selector)) return Descriptor.NULL;
  const data = fetchDescriptor(core, selector, vector);
  if (!data.readable || !isVisible(core, selector, data)) refuse(core, vector, selector);
  return presentSegment(core, selector, data);
}

/** A code segment that will run at the selector's RPL, as after a return or a task switch. */
export function codeSegmentAtRpl(core: Core, selector: number, vector: number): Descriptor {
  const code = fetchDescriptor(core, selector, vector);
  if (!code.isCode || !runsAt(code, rplOf(selector))) refuse(core, vector, selector);
  return presentSegment(core, selector, code);
}

/** The code segment that a call, interrupt or trap gate leads to, and the level it will run at. */
export function gateTarget(core: Core, gate: Descriptor): { code: Descriptor; cpl: number } {
  const { cpl } = core.state;
  const selector = gate.gateSelector;
  const code = fetchDescriptor(core, selector, Vector.GP);
  if (!code.isCode || code.dpl > cpl) refuse(core, Vector.GP, selector);
  return { code: presentSegment(core, selector, code), cpl: code.conforming ? cpl : code.dpl };
}

export function runsAt(code: Descriptor, cpl: number): boolean {
  return code.conforming ? code.dpl <= cpl : code.dpl === cpl;
}

export function presentSegment(core: Core, selector: number, segment: Descriptor): Descriptor {
  if (!segment.present) refuse(core, Vector.NP, selector);
  return markAccessed(core, segment);
}

export function checkEntryPoint(core: Core, code: Descriptor, eip: number): void {
  if (eip >>> 0 > code.limit) core.raise(Vector.GP);
}

/** Whether the current privilege level, weakened by the selector's RPL, may use a descriptor. */
export function isVisible(core: Core, selector: number, descriptor: Descriptor): boolean {
  return descriptor.conforming || descriptor.dpl >= Math.max(core.state.cpl, rplOf(selector));
}

/** Loads any segment register but CS. */
export function loadSegment(core: Core, segment: number, selector: number): void {
  const { state } = core;
  const descriptor = state.hasFlag(Flag.VM)
    ? Descriptor.virtual8086(selector)
    : segment === Seg.SS
    ? stackSegment(core, selector, state.cpl, Vector.GP)
    : dataSegment(core, selector, Vector.GP);
  state.setSegment(segment, selector, descriptor);
  if (segment < Seg.FS) core.updateMode();
}

/** Holds events off for one instruction. A second load of SS does not prolong that. */
export function shadowStackLoad(core: Core): void {
  const { state } = core;
  if (core.stackShadow === state.retired) return;
  core.stackShadow = state.retired + 1;
  state.set(State.shadow, core.stackShadow);
}

/** After a return to an outer ring, takes away the segments that it may not use. */
export function dropPrivilegedSegments({ state }: Core, cpl: number): void {
  for (const segment of DATA_SEGMENTS) {
    const { conforming, dpl } = state.segment(segment);
    if (!conforming && dpl < cpl) state.setSegment(segment, 0, Descriptor.NULL);
  }
}

export function loadLdt(core: Core, selector: number, vector: number = Vector.GP): void {
  if (isNull(selector)) return core.state.setSegment(Seg.LDTR, selector, Descriptor.NULL);
  const ldt = fetchGlobalDescriptor(core, selector, vector);
  if (ldt.systemType !== "ldt") refuse(core, vector, selector);
  if (!ldt.present) refuse(core, vector === Vector.TS ? vector : Vector.NP, selector);
  core.state.setSegment(Seg.LDTR, selector, ldt);
}

export function taskSegment(
  core: Core,
  selector: number,
  type: SystemType,
  vector: number,
): Descriptor {
  const tss = fetchGlobalDescriptor(core, selector, vector);
  if (tss.systemType !== type) refuse(core, vector, selector);
  if (!tss.present) refuse(core, Vector.NP, selector);
  return tss;
}

export function loadTaskRegister(core: Core, selector: number): void {
  const tss = taskSegment(core, selector, "tss", Vector.GP);
  core.state.setSegment(Seg.TR, selector, markBusy(core, tss, true));
}

/** What `lar`, `lsl`, `verr` and `verw` ask about a selector. */
export const Question = { rights: 0, limit: 1, readable: 2, writable: 3 } as const;

const RIGHTS_MASK = 0x00ffff00;
const WITH_LIMIT: readonly (SystemType | undefined)[] = ["ldt", "tss", "busy-tss"];
const WITH_RIGHTS = [...WITH_LIMIT, "call-gate", "task-gate"];

/** Undefined means no, or that the descriptor may not be seen. */
export function probeSelector(core: Core, selector: number, question: number): number | undefined {
  const descriptor = findDescriptor(core, selector);
  if (!descriptor || !isVisible(core, selector, descriptor)) return undefined;
  const { isCode, isData, systemType } = descriptor;
  switch (question) {
    case Question.rights:
      return isCode || isData || WITH_RIGHTS.includes(systemType)
        ? descriptor.high & RIGHTS_MASK
        : undefined;
    case Question.limit:
      return isCode || isData || WITH_LIMIT.includes(systemType) ? descriptor.limit : undefined;
    default:
      return (question === Question.readable ? descriptor.readable : descriptor.writable)
        ? 0
        : undefined;
  }
}
