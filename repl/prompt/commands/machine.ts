/** Commands that look at the CPU, memory and modules, and that write them to files. */

import type { Vm } from "../../../mod.ts";
import { table, value } from "../views/layout.ts";
import * as view from "../views/machine.ts";
import { type Command, type Commands, type Context, firstIsSymbol, unquoted } from "./command.ts";

const DEFAULT_DUMP = 64;
const LONGEST_DUMP = 1024 * 1024;

export const MACHINE: Commands<Context> = {
  regs: {
    usage: "",
    summary: "show the registers",
    run: ({ vm }) => view.registers(vm.regs),
  },
  x: {
    ...dumpCommand("virtual", (vm, at, length) => {
      return view.hexDump(at, vm.mmu.read(at, length), vm.symbols);
    }),
    choices: firstIsSymbol,
  },
  xp: dumpCommand("physical", (vm, at, length) => view.hexDump(at, vm.memory.read(at, length))),
  dis: {
    usage: "[ADDRESS] [COUNT]",
    summary: "disassemble COUNT instructions (10), by default the next",
    choices: firstIsSymbol,
    async run({ vm, expressions }, start, count = "10") {
      const address = start === undefined ? undefined : expressions.address(start);
      return view.listing(await vm.disassemble(address, expressions.number(count)));
    },
  },
  bt: {
    usage: "",
    summary: "show the calls in progress",
    run: ({ vm }) => view.backtrace(vm.crash?.backtrace ?? vm.backtrace()),
  },
  walk: {
    usage: "ADDRESS",
    summary: "walk the page tables for a virtual address",
    choices: firstIsSymbol,
    run: ({ vm, expressions }, address) => view.pageWalk(vm.mmu.walk(expressions.address(address))),
  },
  modules: {
    usage: "[MODULE]",
    summary: "list the machine's modules, or show the state of one",
    choices: (vm) => vm.modules.map(({ name }) => name),
    run: ({ vm }, name) => name === undefined ? listModules(vm) : describeModule(vm, name),
  },
  crash: {
    usage: "",
    summary: "show the crash report",
    run: ({ vm }) => String(vm.crash ?? "the guest has not crashed"),
  },
};

export const FILES: Commands = {
  dump: {
    usage: "FILE",
    summary: "write an ELF core, for gdb",
    async run({ vm }, file) {
      await vm.dump(unquoted(file));
      return `wrote ${file}`;
    },
  },
  save: {
    usage: "FILE",
    summary: "write a snapshot, for --restore",
    async run({ vm }, file) {
      await vm.save(unquoted(file));
      return `wrote ${file}`;
    },
  },
};

function dumpCommand(
  kind: string,
  show: (vm: Vm, address: number, length: number) => string,
): Command<Context> {
  return {
    usage: "ADDRESS [LENGTH]",
    summary: `show LENGTH bytes (${DEFAULT_DUMP}) at a ${kind} address`,
    run({ vm, expressions }, start, count = String(DEFAULT_DUMP)) {
      const [address, length] = [expressions.address(start), expressions.number(count)];
      if (length < 1 || length > LONGEST_DUMP) {
        throw new RangeError(`cannot show ${length} bytes; ask for 1 to ${LONGEST_DUMP}`);
      }
      return show(vm, address, length);
    },
  };
}

function listModules(vm: Vm): string {
  const list = (title: string, names: readonly string[]): string =>
    names.length > 0 ? `${title} ${names.join(", ")}` : "";
  return table(vm.modules.map(({ name, provides, needs }) => [
    name,
    list("provides", provides),
    list("needs", needs),
  ]));
}

function describeModule(vm: Vm, wanted: string): string {
  const found = vm.modules.filter(({ name }) => name === wanted);
  if (found.length === 0) throw new RangeError(`there is no module ${wanted}; modules lists them`);
  return found.map((module) => value(module.describe() ?? {})).join("\n");
}
