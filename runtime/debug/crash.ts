/** What is kept of a crash. */

import { lastLines } from "../console.ts";
import { hex } from "../format.ts";
import type { Crash, Machine } from "../machine.ts";
import { snapshotRegisters } from "../registers.ts";
import { framePointerTrace, printedTrace } from "./backtrace.ts";

/** Enough for a Linux oops and the panic that follows it. */
const CONSOLE_LINES = 100;

export function captureCrash(vm: Machine, message: string): Crash {
  const console = lastLines(vm.console.text, CONSOLE_LINES);
  const printed = console.includes(message) ? printedTrace(console) : [];
  const backtrace = printed.length > 0 ? printed : framePointerTrace(vm);
  const crash: Crash = { message, regs: snapshotRegisters(vm.regs), backtrace, console };
  return Object.defineProperty(crash, Symbol.for("Deno.customInspect"), {
    value: () => formatCrash(crash),
  });
}

function formatCrash({ message, regs, backtrace }: Crash): string {
  const frames = backtrace.map(({ address, symbol }) =>
    ["    at", address === undefined ? "" : hex(address, 8), symbol].filter(Boolean).join(" ")
  );
  return [`Crash: ${message}`, ...frames, `regs: ${Deno.inspect(regs)}`].join("\n");
}
