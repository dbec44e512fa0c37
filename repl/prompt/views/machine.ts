/** The CPU and memory as text. */

import type { Frame, Instruction, PageWalk, Registers, Symbols, Vm } from "../../../mod.ts";
import { EFLAGS } from "../../x86.ts";
import { address, counted, digits, hex, place, table } from "./layout.ts";

const BYTES_PER_ROW = 16;

function hexBytes(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => digits(byte, 2)).join(" ");
}

export function state({ exit, state, regs, instructions, symbols }: Vm): string {
  if (exit?.reason === "crash") return `crashed: ${exit.message}`;
  if (exit) return `stopped (${exit.reason}): ${exit.message}`;
  if (state === "running") return state;
  const where = place(regs.eip, symbols.describe(regs.eip));
  return `paused at ${where} after ${counted(instructions, "instruction")}`;
}

export function registers(regs: Readonly<Registers>): string {
  type Name = Exclude<keyof Registers, "gdtr" | "idtr">;
  const row = (width: number, ...names: Name[]): string =>
    names.map((name) => `${name} ${hex(regs[name], width)}`).join("  ");
  const flags = Object.entries(EFLAGS).filter(([, bit]) => regs.eflags >> bit & 1);
  const tables = (["gdtr", "idtr"] as const)
    .map((name) => `${name} ${address(regs[name].base)}+${hex(regs[name].limit, 4)}`);
  return [
    row(8, "eax", "ebx", "ecx", "edx"),
    row(8, "esi", "edi", "ebp", "esp"),
    `${row(8, "eip", "eflags")} [${flags.map(([name]) => name).join(" ")}]  ring ${regs.cpl}`,
    row(4, "cs", "ss", "ds", "es", "fs", "gs"),
    row(8, "cr0", "cr2", "cr3", "cr4"),
    [...tables, row(4, "ldtr", "tr")].join("  "),
  ].join("\n");
}

export function hexDump(start: number, bytes: Uint8Array, symbols?: Symbols): string {
  const rows = [];
  for (let offset = 0; offset < bytes.length; offset += BYTES_PER_ROW) {
    const row = bytes.subarray(offset, offset + BYTES_PER_ROW);
    const text = String.fromCharCode(...row).replace(/[^ -~]/g, ".");
    const symbol = symbols?.describe(start + offset) ?? "";
    rows.push([address(start + offset), hexBytes(row), `|${text}|`, symbol]);
  }
  return table(rows);
}

export function listing(instructions: readonly Instruction[]): string {
  return table(
    instructions.map((each) => [place(each.address, each.symbol), hexBytes(each.bytes), each.text]),
  );
}

export function backtrace(frames: readonly Frame[]): string {
  return table(frames.map((frame, depth) => [
    `#${depth}`,
    frame.address === undefined ? "" : address(frame.address),
    frame.symbol ?? "",
  ]));
}

export function pageWalk(walk: PageWalk): string {
  const steps = walk.steps.map((step) => [
    `${step.level}[${step.index}]`,
    `at ${address(step.address)}`,
    `-> ${address(step.target)}`,
    step.flags.join(" "),
  ]);
  const result = walk.physical === undefined ? "not mapped" : `physical ${address(walk.physical)}`;
  const summary = `${address(walk.address)} is ${result} (paging: ${walk.mode})`;
  return steps.length > 0 ? `${table(steps)}\n${summary}` : summary;
}
