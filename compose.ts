/** Picks the modules that make a machine. It is the one place that knows both core and board. */

import { pcBoard } from "./devices/pc/board.ts";
import { readKernel } from "./runtime/boot/kernel.ts";
import { x86Cpu } from "./runtime/cpu/module.ts";
import { panicWatch } from "./runtime/debug/panic.ts";
import { hypercallTable } from "./runtime/hypercalls/table.ts";
import { x86Mmu } from "./runtime/mmu/module.ts";
import { orderModules } from "./runtime/module-order.ts";
import { checkOptions, memorySize, type VmOptions } from "./runtime/options.ts";
import { nativeSwitcher } from "./runtime/switcher/native.ts";
import { VirtualMachine } from "./runtime/vm.ts";

/** A virtual machine. Make one with `Vm.create`; `Machine` documents its members. */
export class Vm extends VirtualMachine {
  /** Makes a machine, paused before its first instruction. Bad input throws an `InputError`. */
  static async create(options: VmOptions = {}): Promise<Vm> {
    checkOptions(options);
    const size = memorySize(options.memory);
    const kernel = await readKernel(options, size);
    const board = [x86Cpu(), x86Mmu(), nativeSwitcher(), hypercallTable(), ...pcBoard()];
    if (kernel) board.push(panicWatch({ searchMemory: kernel.isLinux }));
    const modules = orderModules(board, options.modules ?? []);
    return await new Vm(size).assemble(modules, kernel?.boot);
  }
}
