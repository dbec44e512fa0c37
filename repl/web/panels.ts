/** What each panel of the page shows, as plain data. The client has a function for each key. */

import type { Vm } from "../../mod.ts";
import { finding } from "../prompt/views/devices.ts";
import { digits } from "../prompt/views/layout.ts";
import { state } from "../prompt/views/machine.ts";
import { errorMessage, oneLine } from "../text.ts";
import type { Timeline } from "./timeline.ts";

const REGISTERS = "eax ebx ecx edx esi edi ebp esp eip eflags cr2 cr3".split(" ") as Register[];
const SELECTORS = ["cs", "ss", "ds"] as const;
/** A serial line cannot tell a guest its terminal's size, so programs take it to be this. */
const SERIAL_SCREEN = { columns: 80, rows: 24 };
const ANY_SCREEN = { columns: 0, rows: 0 };
const INSTRUCTIONS_SHOWN = 7;
const MOST_RINGS = 64;
const MOST_FINDINGS = 100;
/** The device that `exec` uses. Its six rings would crowd out those that the user asked for. */
const COMMAND_CHANNEL = "agent";

type Register = Exclude<keyof Vm["regs"], "gdtr" | "idtr">;

export async function panels(vm: Vm, timeline: Timeline): Promise<Record<string, unknown>> {
  // The guest may run while the disassembler loads, so this goes first.
  const code = await disassembly(vm);
  const { regs } = vm;
  return {
    status: { state: vm.state, text: oneLine(state(vm)), instructions: vm.instructions },
    screen: vm.lguest ? ANY_SCREEN : SERIAL_SCREEN,
    registers: [
      ...REGISTERS.map((name) => [name, digits(regs[name], 8)]),
      ...SELECTORS.map((name) => [name, digits(regs[name], 4)]),
      ["ring", String(regs.cpl)],
    ],
    code,
    rings: vm.devices.filter(({ name }) => name !== COMMAND_CHANNEL)
      .flatMap((device) => device.queues).slice(0, MOST_RINGS).map((queue) => queue.picture()).join(
        "",
      ),
    timeline: timeline.latest(),
    findings: vm.findings.slice(-MOST_FINDINGS).reverse()
      .map((found) => ({ severity: found.severity, text: oneLine(finding(found)) })),
  };
}

/** A row of address, symbol and text for each instruction. */
async function disassembly(vm: Vm): Promise<string[][]> {
  try {
    return (await vm.disassemble(undefined, INSTRUCTIONS_SHOWN)).map(
      ({ address, symbol = "", text }) => [digits(address, 8), oneLine(symbol), oneLine(text)],
    );
  } catch (error) {
    // It may lie on a page that the guest has yet to fault in.
    return [[digits(vm.regs.eip, 8), "", oneLine(errorMessage(error))]];
  }
}
