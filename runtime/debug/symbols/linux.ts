/** The symbols in a Linux guest's memory. Each search is made on first need, and kept. */

import { ramView } from "../../bytes.ts";
import { Cr0 } from "../../cpu/x86.ts";
import type { Machine } from "../../machine.ts";
import { GIB } from "../../size.ts";
import { findKallsyms } from "./kallsyms.ts";
import { findLinuxModules, type LinuxModule } from "./linux-modules.ts";
import { SymbolTable } from "./table.ts";

/** A kernel never puts itself higher in RAM. */
const LOW_MEMORY = GIB;

/** Lets a search be repeated only once the guest has moved on. */
class Throttle {
  #last = -Infinity;

  allows(instructions: number, gap: number): boolean {
    if (Math.abs(instructions - this.#last) < gap) return false;
    this.#last = instructions;
    return true;
  }
}

export class LinuxSymbols {
  readonly #vm: Machine;
  readonly #kernelSearch = new Throttle();
  readonly #moduleSearch = new Throttle();
  #kernel: SymbolTable | undefined;
  /** While it unpacks itself, a kernel has yet to move its symbols to where it will run. */
  #settled = false;
  #modules: LinuxModule[] = [];

  constructor(vm: Machine) {
    this.#vm = vm;
  }

  /** Searches again, if need be, once `gap` instructions have passed since the last search. */
  kernel(gap: number): SymbolTable | undefined {
    const { instructions, memory, regs } = this.#vm;
    if (this.#settled || !this.#kernelSearch.allows(instructions, gap)) return this.#kernel;
    const symbols = findKallsyms(ramView(memory, 0, Math.min(memory.size, LOW_MEMORY)));
    this.#kernel = symbols && new SymbolTable(symbols);
    this.#settled = symbols !== undefined && (instructions === 0 || (regs.cr0 & Cr0.PG) !== 0);
    return this.#kernel;
  }

  isPacked(): boolean {
    const { instructions, regs } = this.#vm;
    return (instructions === 0 || !(regs.cr0 & Cr0.PG)) && this.kernel(1) === undefined;
  }

  /** What the last search found. */
  knownModules(): readonly LinuxModule[] {
    return this.#modules;
  }

  /** Searches for modules again, as `kernel` does. */
  modules(gap: number): readonly LinuxModule[] {
    const { instructions, regs } = this.#vm;
    const kernelAddress = this.#kernel?.all.at(-1)?.address;
    if (kernelAddress === undefined || !(regs.cr0 & Cr0.PG)) return [];
    if (this.#moduleSearch.allows(instructions, gap)) {
      this.#modules = findLinuxModules(this.#vm, kernelAddress);
    }
    return this.#modules;
  }

  /** Whether `address` lies above the kernel's own code, where modules go. */
  mayBeInModule(address: number): boolean {
    const last = this.#kernel?.all.at(-1)?.address ?? Infinity;
    if (address <= last) return false;
    const physical = this.#vm.mmu.translate(address);
    return physical !== undefined && (address - physical) % GIB !== 0;
  }
}
