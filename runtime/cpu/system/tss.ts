/** The layout of a task-state segment, and what the CPU looks up in the current one. */

import type { Core } from "../core.ts";
import { selectorCode } from "../descriptor.ts";
import { Flag, Seg, Vector } from "../x86.ts";
import { stackSegment } from "./segments.ts";
import { SystemStack } from "./stack.ts";
import { refuse } from "./tables.ts";

/** Offsets in the 386's TSS and in the 286's, by the size of their fields. */
export const TSS_LAYOUTS = {
  4: { eip: 0x20, eflags: 0x24, registers: 0x28, segments: 0x48, ldt: 0x60, minimumLimit: 0x67 },
  2: { eip: 0x0e, eflags: 0x10, registers: 0x12, segments: 0x22, ldt: 0x2a, minimumLimit: 0x2b },
} as const;
export const TSS_LINK = 0;
export const TSS_CR3 = 0x1c;
export const TSS_DEBUG_TRAP = 0x64;
const TSS_PORT_MAP = 0x66;

/** The empty stack of a more privileged ring. */
export function innerStack(core: Core, cpl: number): SystemStack {
  const { base, limit, wordSize } = core.state.segment(Seg.TR);
  const at = wordSize * (1 + 2 * cpl);
  if (at + wordSize + 1 > limit) refuse(core, Vector.TS, core.state.selector(Seg.TR));
  const pointer = core.memory.read(base + at, wordSize);
  const selector = core.memory.read(base + at + wordSize, 2);
  const segment = stackSegment(core, selector, cpl, Vector.TS);
  return new SystemStack(core, selector, segment, pointer, cpl, selectorCode(selector));
}

/** Without I/O privilege, the bitmap must allow every port that an access touches. */
export function checkPortAccess(core: Core, port: number, size: number): void {
  const { state, memory } = core;
  if (state.cpl <= state.iopl && !state.hasFlag(Flag.VM)) return;
  const { base, limit, wordSize } = state.segment(Seg.TR);
  if (wordSize !== 4 || limit < TSS_LAYOUTS[4].minimumLimit) core.raise(Vector.GP);
  const at = memory.read(base + TSS_PORT_MAP, 2) + (port >> 3);
  if (at + 1 > limit || memory.read(base + at, 2) >> (port & 7) & (1 << size) - 1) {
    core.raise(Vector.GP);
  }
}
