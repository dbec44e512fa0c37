/** Fast system calls. They load flat segments without looking in any table. */

import type { Core } from "../core.ts";
import { Descriptor, DESCRIPTOR_BYTES, isNull, selectorCode } from "../descriptor.ts";
import { State } from "../layout.ts";
import { Flag, Reg, Seg, USER_RING, Vector } from "../x86.ts";

export interface Ring {
  readonly cpl: number;
  /** Of its two segments, from IA32_SYSENTER_CS. */
  readonly offset: number;
  readonly code: Descriptor;
  readonly stack: Descriptor;
}

/** The GDT is taken to hold these segments in this order, from IA32_SYSENTER_CS on. */
export const [KERNEL, USER]: Ring[] = [0, USER_RING].map((cpl, at) => ({
  cpl,
  offset: 2 * at * DESCRIPTOR_BYTES,
  code: Descriptor.flat("code", cpl),
  stack: Descriptor.flat("data", cpl),
}));

function transfer(core: Core, ring: Ring, eip: number, esp: number): void {
  const cs = selectorCode(core.state.get(State.sysenterCs)) + ring.offset | ring.cpl;
  core.state.setSegment(Seg.SS, cs + DESCRIPTOR_BYTES, ring.stack);
  core.state.registers[Reg.ESP] = esp;
  core.enterCode(cs, ring.code, eip, ring.cpl);
}

export function sysenter(core: Core): void {
  if (isNull(core.state.get(State.sysenterCs))) core.raise(Vector.GP);
  core.state.clearFlags(Flag.VM | Flag.IF);
  transfer(core, KERNEL, core.state.get(State.sysenterEip), core.state.get(State.sysenterEsp));
}

export function sysexit(core: Core): void {
  if (core.state.cpl !== 0 || isNull(core.state.get(State.sysenterCs))) core.raise(Vector.GP);
  transfer(core, USER, core.state.registers[Reg.EDX], core.state.registers[Reg.ECX]);
}
