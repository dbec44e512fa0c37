import type { Vm } from "../../mod.ts";
import { PAGE_SIZE } from "../x86.ts";

/** Reads by linear address, up to the first page that is not mapped to RAM. */
export function readReadable(vm: Vm, address: number, length: number): Uint8Array {
  let readable = 0;
  while (readable < length && address + readable < 2 ** 32) {
    const physical = vm.mmu.translate(address + readable);
    if (physical === undefined || !vm.memory.contains(physical, 1)) break;
    readable += PAGE_SIZE - physical % PAGE_SIZE;
  }
  return vm.mmu.read(address, Math.min(readable, length));
}
