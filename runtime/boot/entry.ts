/** Hands the CPU to a kernel: flat 32-bit segments at ring 0, with paging and interrupts off. */

import { concat, words } from "../bytes.ts";
import type { Machine } from "../machine.ts";
import { PAGE_SIZE } from "../size.ts";
import type { Layout } from "./layout.ts";

/** Among the option ROMs, where no kernel expects to find free RAM and so none overwrites it. */
const GDT_ADDRESS = 0xd0000;
/** No protocol promises a stack, but QEMU leaves one here, and small kernels come to rely on it. */
const STACK_ADDRESS = 0x6000;

const DESCRIPTOR_SIZE = 8;
const FLAT_CODE = words(0x0000ffff, 0x00cf9b00);
const FLAT_DATA = words(0x0000ffff, 0x00cf9300);

/** What a boot protocol wants in the registers. */
export interface Entry {
  readonly eip: number;
  readonly eax?: number;
  readonly ebx?: number;
  readonly esi?: number;
  /** The code selector. The data selector is the next one. */
  readonly cs?: number;
}

export function enter(vm: Machine, layout: Layout, entry: Entry): void {
  const { eip, cs = DESCRIPTOR_SIZE, ...general } = entry;
  const gdt = concat([new Uint8Array(cs), FLAT_CODE, FLAT_DATA]);
  const base = layout.placeFrom(GDT_ADDRESS, gdt);
  const esp = layout.placeFrom(STACK_ADDRESS, new Uint8Array(PAGE_SIZE), PAGE_SIZE) + PAGE_SIZE;
  layout.write();

  const { regs } = vm;
  regs.gdtr = { base, limit: gdt.length - 1 };
  regs.cs = cs;
  regs.ds =
    regs.es =
    regs.fs =
    regs.gs =
    regs.ss =
      cs + DESCRIPTOR_SIZE;
  Object.assign(regs, general, { esp, eip });
}
