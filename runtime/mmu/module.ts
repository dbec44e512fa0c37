/** The MMU of the `pc` board: it fills the TLB straight from the guest's own tables. */

import { PAGE_SIZE } from "../cpu/x86.ts";
import type { Machine, Memory } from "../machine.ts";
import { defineModule, type Module } from "../module.ts";
import type { Mmu, PageAccess, PageFault, PageMapping } from "../roles.ts";
import { checkLinearRange, inspectors } from "./inspect.ts";
import { describeStep, emptySteps, Entry, NO_EXECUTE, PageTables, type Step } from "./paging.ts";

/** The bits of a page fault's error code. */
export const Cause = { PROTECTION: 1, WRITE: 2, USER: 4, RESERVED_BIT: 8, FETCH: 16 } as const;

function pageFault(
  tables: PageTables,
  access: PageAccess,
  user: boolean,
  cause: number,
): PageFault {
  if (access === "write") cause |= Cause.WRITE;
  if (access === "execute" && tables.noExecute) cause |= Cause.FETCH;
  return { errorCode: user ? cause | Cause.USER : cause };
}

function setBits(memory: Memory, { address, low }: Step, bits: number): void {
  if ((low & bits) !== bits) memory.writeInt(address, 1, (low | bits) & 0xff);
}

function fill(
  memory: Memory,
  tables: PageTables,
  steps: readonly Step[],
  linear: number,
  access: PageAccess,
  user: boolean,
): PageMapping | PageFault {
  if (tables.mode === "off") {
    return { page: linear - linear % PAGE_SIZE, writable: true, global: false, large: false };
  }
  const count = tables.descend(linear, steps);
  const leaf = steps[count - 1];
  if (!leaf.leadsOn) {
    const reserved = leaf.low & Entry.present;
    return pageFault(tables, access, user, reserved ? Cause.PROTECTION | Cause.RESERVED_BIT : 0);
  }

  // PAE's top level has no rights, and no accessed bit.
  const first = tables.mode === "pae" ? 1 : 0;
  let granted = -1;
  let denied = 0;
  for (let at = first; at < count; at++) {
    granted &= steps[at].low;
    denied |= steps[at].high;
  }
  const mayWrite = (granted & Entry.writable) !== 0 || !user && !tables.writeProtect;
  const refused = user && !(granted & Entry.user) || access === "write" && !mayWrite ||
    access === "execute" && denied & NO_EXECUTE;
  if (refused) return pageFault(tables, access, user, Cause.PROTECTION);

  const dirtied = access === "write" ? Entry.dirty : 0;
  for (let at = first; at < count - 1; at++) setBits(memory, steps[at], Entry.accessed);
  setBits(memory, leaf, Entry.accessed | dirtied);
  return {
    page: leaf.physicalOf(linear & -PAGE_SIZE),
    // The first write to a clean page must come back here, to be recorded.
    writable: mayWrite && ((leaf.low | dirtied) & Entry.dirty) !== 0,
    global: tables.globalPages && (leaf.low & Entry.global) !== 0,
    large: leaf.large,
  };
}

function createMmu(vm: Machine): Mmu {
  let current: PageTables | undefined;
  // Every switch of processes brings dozens of walks, which would otherwise be most of our garbage.
  const steps = emptySteps();
  const tables = (): PageTables => current ??= new PageTables(vm.memory, vm.regs);
  return {
    ...inspectors(vm),
    fill: (linear, access, user) => fill(vm.memory, tables(), steps, linear, access, user),
    reload() {
      current = undefined;
      if (tables().rootIsValid) return true;
      // The CPU will put the old value back.
      current = undefined;
      return false;
    },
    walk(address) {
      checkLinearRange(address, 1);
      const { steps, physical } = tables().walk(address);
      return { address, mode: tables().mode, steps: steps.map(describeStep), physical };
    },
  };
}

/** x86 paging: two levels or PAE, with large, global and no-execute pages. */
export function x86Mmu(): Module {
  return defineModule({
    name: "mmu",
    provides: ["mmu"],
    setup(vm) {
      vm.provide("mmu", createMmu(vm));
      // Its only state is what it has read of the control registers.
      vm.on("restored", () => vm.mmu.reload());
      return { describe: () => ({ paging: vm.mmu.walk(0).mode, cr3: vm.regs.cr3 }) };
    },
  });
}
