/** Picks the modules that make a machine. It is the one place that knows both core and board. */

import { boardModules, choosePlatform } from "./boards.ts";
import { readKernel } from "./runtime/boot/kernel.ts";
import { panicWatch } from "./runtime/debug/panic.ts";
import { orderModules } from "./runtime/module-order.ts";
import { checkOptions, memorySize, type VmOptions } from "./runtime/options.ts";
import { VirtualMachine } from "./runtime/vm.ts";

/** A virtual machine. Make one with `Vm.create`; `Machine` documents its members. */
export class Vm extends VirtualMachine {
  /** Makes a machine, paused before its first instruction. Bad input throws an `InputError`. */
  static async create(options: VmOptions = {}): Promise<Vm> {
    checkOptions(options);
    const size = memorySize(options.memory);
    const kernel = await readKernel(options, size);
    const board = boardModules(choosePlatform(options, kernel));
    if (kernel) board.push(panicWatch({ searchMemory: kernel.isLinux }));
    const modules = orderModules(board, options.modules ?? []);
    const vm = new Vm(size);
    if (options.pauseOnFinding) vm.on("finding", () => vm.pause());
    return await vm.assemble(modules, kernel?.boot);
  }
}
