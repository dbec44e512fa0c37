/** The control registers, EFER and the debug registers. */

import type { Core } from "../core.ts";
import { Dr6, Dr7, DR_CONTROL, DR_STATUS } from "../debug-registers.ts";
import { Unsupported } from "../fault.ts";
import { State } from "../layout.ts";
import { Cr0, Cr4, Efer, maskOf, Vector } from "../x86.ts";

const CR0_BITS = maskOf(Cr0);
const CR4_BITS = maskOf(Cr4);
const EFER_BITS = maskOf(Efer);
/** A change in any other bit leaves every translation good. */
const CR0_PAGING = Cr0.PG | Cr0.WP | Cr0.AM;
const CR4_PAGING = Cr4.PSE | Cr4.PAE | Cr4.PGE;
/** DR4 and DR5 are old names for the two registers after them. */
const DR_ALIAS_DISTANCE = 2;

export const CONTROL_REGISTERS = [0, 2, 3, 4] as const;

export function readControl({ state }: Core, index: number): number {
  return index === 0 ? state.cr0 : index === 2 ? state.cr2 : index === 3 ? state.cr3 : state.cr4;
}

/** Makes a change that the MMU must hear of, and takes it back if the MMU refuses. */
function changePaging(
  core: Core,
  old: number,
  value: number,
  store: (value: number) => void,
): void {
  store(value);
  if (core.vm.mmu.reload()) return;
  store(old);
  core.raise(Vector.GP);
}

function writeWord(core: Core, address: number, value: number, pagingBits: number): void {
  const { state } = core;
  const old = state.get(address);
  if (((old ^ value) & pagingBits) === 0) return state.set(address, value);
  changePaging(core, old, value, (word) => state.set(address, word));
  core.flushTlb();
}

function writeCr0(core: Core, value: number): void {
  if (value & Cr0.PG && !(value & Cr0.PE)) core.raise(Vector.GP);
  if (value & Cr0.NW && !(value & Cr0.CD)) core.raise(Vector.GP);
  if (!(value & Cr0.PE)) throw outOfScope("real mode (it cleared CR0.PE)");
  if (value & Cr0.PG && core.state.efer & Efer.LME) {
    throw outOfScope("long mode (it set CR0.PG with EFER.LME)");
  }
  writeWord(core, State.cr0, value & CR0_BITS | Cr0.ET, CR0_PAGING);
}

function outOfScope(mode: string): Unsupported {
  return new Unsupported(`the guest entered ${mode}; only 32-bit protected mode is supported`);
}

export function writeControl(core: Core, index: number, value: number): void {
  const { state } = core;
  switch (index) {
    case 0:
      return writeCr0(core, value);
    case 2:
      state.cr2 = value >>> 0;
      return;
    case 3:
      changePaging(core, state.cr3, value >>> 0, (cr3) => state.cr3 = cr3);
      return core.tlb.translations.flushLocal();
    case 4:
      if (value & ~CR4_BITS) core.raise(Vector.GP);
      return writeWord(core, State.cr4, value, CR4_PAGING);
  }
}

/** LME is accepted, so that a guest on its way to long mode gets far enough to be told why not. */
export function writeEfer(core: Core, value: number): void {
  const { state } = core;
  if (value & ~EFER_BITS) core.raise(Vector.GP);
  if (state.cr0 & Cr0.PG && (value ^ state.efer) & Efer.LME) core.raise(Vector.GP);
  changePaging(core, state.efer, value, (efer) => state.efer = efer);
  core.flushTlb();
}

function debugRegister(core: Core, index: number): number {
  const isAlias = index === DR_STATUS - DR_ALIAS_DISTANCE ||
    index === DR_CONTROL - DR_ALIAS_DISTANCE;
  if (isAlias && core.state.cr4 & Cr4.DE) core.raise(Vector.UD);
  if (core.debug.read(DR_CONTROL) & Dr7.GD) {
    core.debug.report(Dr6.BD);
    core.raise(Vector.DB);
  }
  return isAlias ? index + DR_ALIAS_DISTANCE : index;
}

export function readDebug(core: Core, index: number): number {
  return core.debug.read(debugRegister(core, index));
}

export function writeDebug(core: Core, index: number, value: number): void {
  core.debug.write(debugRegister(core, index), value);
}
