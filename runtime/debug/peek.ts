import { viewOf } from "../bytes.ts";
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

/** The word at a linear address, if it is mapped to RAM. */
export function readWord(vm: Machine, address: number): number | undefined {
  const bytes = readMapped(vm, address, 4);
  return bytes.length === 4 ? viewOf(bytes).getUint32(0, true) : undefined;
}

/** The linear address of the next instruction. */
export function nextInstruction(vm: Machine): number {
  return (vm.cpu.segment("cs").base + vm.regs.eip) >>> 0;
}
