/** Reading and writing by linear address, for scripts. It serves any MMU that can walk. */

import { PAGE_MASK, PAGE_SIZE } from "../cpu/x86.ts";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import type { Mmu } from "../roles.ts";

const ADDRESS_SPACE = 2 ** 32;

export function checkLinearRange(address: number, length: number): void {
  const whole = Number.isInteger(address) && Number.isInteger(length);
  if (whole && address >= 0 && length >= 0 && address + length <= ADDRESS_SPACE) return;
  throw new RangeError(`${length} bytes at ${address} do not lie within the 32-bit address space`);
}

/** Where each page's share of a linear range lies in RAM. */
function locate(vm: Machine, start: number, length: number): [number, number, number][] {
  checkLinearRange(start, length);
  const pieces: [physical: number, offset: number, length: number][] = [];
  for (let offset = 0; offset < length;) {
    const linear = start + offset;
    const count = Math.min(length - offset, PAGE_SIZE - (linear & PAGE_MASK));
    const physical = vm.mmu.translate(linear);
    if (physical === undefined) throw new RangeError(`${hex(linear, 8)} is not mapped`);
    if (!vm.memory.contains(physical, count)) {
      throw new RangeError(`${hex(linear, 8)} maps to ${hex(physical, 8)}, which is not RAM`);
    }
    pieces.push([physical, offset, count]);
    offset += count;
  }
  return pieces;
}

/** These go through `vm.mmu`, so that a module which wraps `walk` need wrap nothing else. */
export function inspectors(vm: Machine): Pick<Mmu, "translate" | "read" | "write"> {
  return {
    translate: (address) => vm.mmu.walk(address).physical,
    read(address, length) {
      const pieces = locate(vm, address, length);
      const bytes = new Uint8Array(length);
      for (const [physical, at, count] of pieces) bytes.set(vm.memory.read(physical, count), at);
      return bytes;
    },
    write(address, bytes) {
      for (const [physical, at, count] of locate(vm, address, bytes.length)) {
        vm.memory.write(physical, bytes.subarray(at, at + count));
      }
    },
  };
}
