/** How the monitor commands lay out what the API returns. */

import type {
  ChainInfo,
  Crash,
  Device,
  Finding,
  Instruction,
  PageWalk,
  Registers,
  Vm,
} from "../../mod.ts";

const BYTES_PER_ROW = 16;
const LAST_CONSOLE_LINES = 15;

const FLAG_BITS = {
  CF: 0,
  PF: 2,
  AF: 4,
  ZF: 6,
  SF: 7,
  TF: 8,
  IF: 9,
  DF: 10,
  OF: 11,
  NT: 14,
  AC: 18,
};

function digits(value: number, width: number): string {
  return value.toString(16).padStart(width, "0");
}

export function address(value: number): string {
  return `0x${digits(value, 8)}`;
}

function hexBytes(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => digits(byte, 2)).join(" ");
}

/** Lines up the columns. */
export function table(rows: readonly (readonly string[])[]): string {
  const widths: number[] = [];
  for (const row of rows) {
    row.forEach((cell, i) => widths[i] = Math.max(widths[i] ?? 0, cell.length));
  }
  return rows.map((row) => row.map((cell, i) => cell.padEnd(widths[i])).join("  ").trimEnd())
    .join("\n");
}

export function value(shown: unknown): string {
  return Deno.inspect(shown, { depth: 4, getters: true });
}

export function state({ exit, state, regs, instructions }: Vm): string {
  if (exit?.reason === "crash") return `crashed: ${exit.message}`;
  if (exit) return `stopped (${exit.reason}): ${exit.message}`;
  if (state === "running") return state;
  return `paused at ${address(regs.eip)} after ${instructions} instructions`;
}

export function registers(regs: Readonly<Registers>): string {
  type Name = Exclude<keyof Registers, "gdtr" | "idtr">;
  const row = (width: number, ...names: Name[]): string =>
    names.map((name) => `${name} 0x${digits(regs[name], width)}`).join("  ");
  const flags = Object.entries(FLAG_BITS).filter(([, bit]) => regs.eflags >> bit & 1);
  const tables = (["gdtr", "idtr"] as const)
    .map((name) => `${name} ${address(regs[name].base)}+0x${digits(regs[name].limit, 4)}`);
  return [
    row(8, "eax", "ebx", "ecx", "edx"),
    row(8, "esi", "edi", "ebp", "esp"),
    `${row(8, "eip", "eflags")} [${flags.map(([name]) => name).join(" ")}]  ring ${regs.cpl}`,
    row(4, "cs", "ss", "ds", "es", "fs", "gs"),
    row(8, "cr0", "cr2", "cr3", "cr4"),
    [...tables, row(4, "ldtr", "tr")].join("  "),
  ].join("\n");
}

export function hexDump(start: number, bytes: Uint8Array): string {
  const rows = [];
  for (let offset = 0; offset < bytes.length; offset += BYTES_PER_ROW) {
    const row = bytes.subarray(offset, offset + BYTES_PER_ROW);
    const text = String.fromCharCode(...row).replace(/[^ -~]/g, ".");
    rows.push([address(start + offset), hexBytes(row), `|${text}|`]);
  }
  return table(rows);
}

export function listing(instructions: readonly Instruction[]): string {
  return table(
    instructions.map((each) => [address(each.address), hexBytes(each.bytes), each.text]),
  );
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

export function devices(list: readonly Device[]): string {
  if (list.length === 0) return "no devices; add one with --device blk,path=FILE";
  return list.map(({ name, type, transport, status, features, queues }) =>
    [
      `${name}: ${type} on ${transport.kind}, irq ${transport.irq}`,
      `  status    ${status.join(" ") || "reset"}`,
      `  features  ${features.join(" ") || "none negotiated"}`,
      `  queues    ${queues.map(({ name }, index) => `${index} ${name}`).join(", ")}`,
    ].join("\n")
  ).join("\n");
}

export function ring(device: Device, index: number): string {
  const queue = device.queue(index);
  const { layout, size, ready, availIndex, usedIndex, pending, inFlight, used } = queue.inspect();
  const chains = (state: string, list: readonly ChainInfo[]): string[] => [
    `${state}: ${list.length}`,
    ...list.flatMap(({ head, summary, buffers }) => [
      `  head ${head}: ${summary}`,
      ...buffers.map((buffer) =>
        `    ${address(buffer.address)}  device ${
          buffer.writable ? "writes" : "reads"
        } ${buffer.length}`
      ),
    ]),
  ];
  return [
    `${device.name} queue ${index} (${queue.name}): ${layout}, size ${size}, ${
      ready ? "ready" : "not ready"
    }, ` +
    `avail index ${availIndex}, used index ${usedIndex}`,
    ...chains("pending", pending),
    ...chains("in flight", inFlight),
    ...chains("lately used", used),
  ].join("\n");
}

export function finding({ severity, rule, device, queue, message, eip }: Finding): string {
  const place = queue === undefined ? device : `${device} queue ${queue}`;
  return `${severity}: ${place}: ${message} [${rule}, eip ${address(eip)}]`;
}

export function crash({ message, regs, backtrace, console }: Crash): string {
  const frames = backtrace.map((frame) =>
    [frame.address === undefined ? "" : address(frame.address), frame.symbol ?? ""].join(" ").trim()
  );
  const output = console ? console.split("\n").slice(-LAST_CONSOLE_LINES) : [];
  const section = (title: string, lines: string[]): string[] =>
    lines.length > 0 ? [`${title}:`, ...lines.map((line) => `  ${line}`)] : [];
  return [
    `crashed: ${message}`,
    registers(regs),
    ...section("backtrace", frames),
    ...section("last output", output),
  ].join("\n");
}
