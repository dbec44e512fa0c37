/** What the current page tables map to RAM. */

import type { Machine } from "../machine.ts";
import { MIB, PAGE_SIZE } from "../size.ts";

export const ADDRESS_SPACE = 2 ** 32;

/** Pages that follow one another both by linear and by physical address. */
export interface Mapping {
  readonly address: number;
  readonly physical: number;
  length: number;
}

/** The mappings from the page at `start` on, by rising address. */
export function listMappings(vm: Machine, start = 0): Mapping[] {
  const mappings: Mapping[] = [];
  for (let address = start; address < ADDRESS_SPACE;) {
    const { mode, steps, physical } = vm.mmu.walk(address);
    // A walk that ends above a page table speaks for all that its last entry covers.
    const reach = steps.at(-1)?.level === "pte" ? PAGE_SIZE : (mode === "pae" ? 2 : 4) * MIB;
    const span = reach - address % reach;
    if (physical !== undefined && physical < vm.memory.size) {
      const length = Math.min(span, vm.memory.size - physical);
      const last = mappings.at(-1);
      const follows = last && last.address + last.length === address &&
        last.physical + last.length === physical;
      if (follows) last.length += length;
      else mappings.push({ address, physical, length });
    }
    address += span;
  }
  return mappings;
}
