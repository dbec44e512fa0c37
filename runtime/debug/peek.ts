import type { Machine } from "../machine.ts";
import { PAGE_SIZE } from "../size.ts";

/** Reads by linear address, and stops short at the first byte that is not mapped to RAM. */
export function readMapped(vm: Machine, address: number, length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  let done = 0;
  while (done < length) {
    const linear = (address + done) >>> 0;
    const count = Math.min(length - done, PAGE_SIZE - linear % PAGE_SIZE);
    const physical = vm.mmu.translate(linear);
    if (physical === undefined || !vm.memory.contains(physical, count)) break;
    bytes.set(vm.memory.read(physical, count), done);
    done += count;
  }
  return bytes.subarray(0, done);
}
