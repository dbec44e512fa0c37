/** What is kept of a crash, and how it reads. */

import { lastLines } from "../console.ts";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import { snapshotRegisters } from "../registers.ts";
import type { Hypercall, Trap } from "../roles.ts";
import { describeTrap } from "./describe-trap.ts";
import { decode, fetchCode } from "./disassemble.ts";
import { nextInstruction, readMapped } from "./peek.ts";
import { printable } from "./printable.ts";
import { printedTrace } from "./printed-trace.ts";
import type { Recent } from "./recent.ts";
import { optionalService } from "./service.ts";
import { symbolsOf } from "./symbols/symbols.ts";
import type { Crash, Frame, Instruction, Symbols } from "./types.ts";

/** Enough for a Linux oops and the panic that follows it. */
const CONSOLE_LINES = 100;
const CONSOLE_LINES_SHOWN = 10;
const FINDINGS_KEPT = 16;
const CALL = { opcode: 0xe8, length: 5 };
/** `vmcall` and lguest's `int 0x1f`, in hex. */
const ENDS_WITH_HYPERCALL = /(0f01c1|cd1f)$/;

export function captureCrash(vm: Machine, message: string, faults: readonly Trap[] = []): Crash {
  const symbols = symbolsOf(vm);
  const recent = optionalService<Recent>(vm, "recent");
  const console = lastLines(vm.console.text, CONSOLE_LINES);
  // By the time that Linux has printed its panic, the CPU is far from the cause.
  const printed = console.includes(message) ? printedTrace(console, symbols) : [];
  const backtrace = printed.length > 0 ? printed : symbols.backtrace();
  const code = fetchCode(vm, culprit(vm, recent, backtrace), 1);
  const crash: Crash = {
    message,
    regs: snapshotRegisters(vm.regs),
    get instruction(): Instruction | undefined {
      try {
        return decode(code, 1, symbols)[0];
      } catch (error) {
        // Running a guest needs no permission to read the disassembler.
        if (error instanceof Deno.errors.NotCapable) return undefined;
        throw error;
      }
    },
    backtrace,
    console,
    faults,
    traps: recent?.traps.list() ?? [],
    hypercalls: recent?.hypercalls.list() ?? [],
    findings: vm.findings.slice(-FINDINGS_KEPT),
  };
  return printable(crash, () => formatCrash(crash, symbols));
}

/** The address of the instruction that is to blame, which the CPU may have left behind. */
function culprit(vm: Machine, recent: Recent | undefined, backtrace: readonly Frame[]): number {
  const isBeingHandled = ({ kind, eip }: Trap): boolean =>
    kind === "exception" && backtrace.some(({ address }) => address === eip);
  const fault = recent?.oops ?? recent?.traps.list().findLast(isBeingHandled);
  if (fault) return fault.eip;
  const panic = backtrace.findIndex(({ symbol }) => symbol?.startsWith("panic+"));
  const caller = panic < 0 ? undefined : backtrace[panic + 1]?.address;
  if (caller && readMapped(vm, caller - CALL.length, 1)[0] === CALL.opcode) {
    return caller - CALL.length;
  }
  const next = nextInstruction(vm);
  const [call = ""] = ENDS_WITH_HYPERCALL.exec(readMapped(vm, next - 3, 3).toHex()) ?? [];
  return next - call.length / 2;
}

function formatCrash(crash: Crash, symbols: Symbols): string {
  const { instruction } = crash;
  const trap = (trap: Trap): string =>
    `${describeTrap(trap)} at ${place(trap.eip, symbols.describe(trap.eip))}`;
  const sections = {
    "Instruction": instruction
      ? [`${place(instruction.address, instruction.symbol)}: ${instruction.text}`]
      : [],
    "Chain of faults": crash.faults.map(trap),
    "Backtrace": crash.backtrace.map(({ address, symbol }) => place(address, symbol)),
    "Registers": Deno.inspect(crash.regs).split("\n").slice(1, -1).map((row) => row.trim()),
    "Recent traps": withoutRepeats(crash.traps.map(trap)),
    "Recent hypercalls": withoutRepeats(crash.hypercalls.map(describeHypercall)),
    "Findings": crash.findings.map(({ device, rule, message }) => `${device}: ${rule}: ${message}`),
    "Last output": crash.console ? crash.console.split("\n").slice(-CONSOLE_LINES_SHOWN) : [],
  };
  const body = Object.entries(sections).flatMap(([title, lines]) =>
    lines.length > 0 ? [`${title}:`, ...lines.map((line) => `  ${line}`)] : []
  );
  return [`Crash: ${crash.message}`, ...body].join("\n");
}

function place(address: number | undefined, symbol: string | undefined): string {
  return [address === undefined ? "" : hex(address, 8), symbol].filter(Boolean).join(" ");
}

function describeHypercall({ number, name, args }: Hypercall): string {
  return `${name ?? number}(${args.map((argument) => hex(argument)).join(", ")})`;
}

function withoutRepeats(lines: readonly string[]): string[] {
  const runs: { line: string; count: number }[] = [];
  for (const line of lines) {
    if (runs.at(-1)?.line === line) runs.at(-1)!.count++;
    else runs.push({ line, count: 1 });
  }
  return runs.map(({ line, count }) => count > 1 ? `${line} (${count} times)` : line);
}
