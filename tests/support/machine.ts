/** A machine with no board, around a CPU that only counts, for testing the machinery alone. */

import type { Machine } from "../../runtime/machine.ts";
import { orderModules } from "../../runtime/module-order.ts";
import type { Module } from "../../runtime/module.ts";
import type { Cpu, Mmu, Registers } from "../../runtime/roles.ts";
import { MIB } from "../../runtime/size.ts";
import { VirtualMachine } from "../../runtime/vm.ts";

/** Stands for one instruction. Unless it says otherwise, the instruction retires. */
export type Program = (vm: Machine) => "idle" | "fault" | void;

export interface FakeOptions {
  modules?: Module[];
  /** By default the CPU is halted, and the machine is bare. */
  program?: Program;
  memory?: number;
}

function fakeCore(program: Program): Module {
  return {
    name: "fake-core",
    provides: ["cpu", "mmu", "switcher"],
    setup(vm) {
      const table = { base: 0, limit: 0 };
      const zeroed = "eax ecx edx ebx esp ebp esi edi eip eflags cs ss ds es fs gs " +
        "cr0 cr2 cr3 cr4 efer dr0 dr1 dr2 dr3 dr6 dr7 ldtr tr cpl";
      const regs = Object.fromEntries(zeroed.split(" ").map((name) => [name, 0]));
      let retired = 0;
      let yielding = false;
      const cpu: Partial<Cpu> = {
        regs: { ...regs, gdtr: table, idtr: table } as Registers,
        retired: () => retired,
        requestYield: () => void (yielding = true),
        segment: () => ({ selector: 0, base: 0, limit: 0xffffffff, bits: 32 }),
        setInterruptLine() {},
        raiseNmi() {},
        midInstruction: () => false,
        stats: () => ({
          coldInstructions: retired,
          hotInstructions: 0,
          blocksDecoded: 0,
          regionsCompiled: 0,
          userEntries: 0,
        }),
        defineMsr() {},
      };
      const mmu: Partial<Mmu> = { translate: (address) => address };
      vm.provide("cpu", cpu as Cpu);
      vm.provide("mmu", mmu as Mmu);
      vm.provide("switcher", {
        run(budget) {
          yielding = false;
          for (const end = retired + budget; retired < end && !yielding; retired++) {
            const outcome = program(vm);
            if (outcome) return outcome === "idle" ? "idle" : "busy";
          }
          return "busy";
        },
      });
    },
  };
}

class FakeMachine extends VirtualMachine {
  static create({ modules = [], program, memory = 16 * MIB }: FakeOptions): Promise<Machine> {
    const ordered = orderModules([fakeCore(program ?? (() => "idle"))], modules);
    return new FakeMachine(memory).assemble(ordered, program && (() => {}));
  }
}

export async function fakeMachine(options: FakeOptions = {}): Promise<Machine> {
  return await FakeMachine.create(options);
}
