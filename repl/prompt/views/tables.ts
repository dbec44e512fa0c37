/** The GDT and the IDT as text. */

import type { Vm } from "../../../mod.ts";
import { PAGE_SIZE } from "../../x86.ts";
import { address, hex, place, table } from "./layout.ts";

const DESCRIPTOR_BYTES = 8;
const VECTORS = 256;
const PRESENT = 1 << 15;
const CODE_OR_DATA = 1 << 12;
const EXECUTABLE = 1 << 11;
const LIMIT_IN_PAGES = 1 << 23;

/** By the low three bits of a gate's type. */
const GATE_TYPES: Record<number, string> = { 5: "task", 6: "interrupt", 7: "trap" };

interface Gate {
  readonly vector: number;
  readonly type: string;
  readonly dpl: number;
  readonly handler: number;
  readonly path?: string;
}

interface Segment {
  readonly index: number;
  readonly selector: number;
  readonly kind: string;
  readonly dpl: number;
  readonly base: number;
  readonly limit: number;
  readonly use?: string;
}

export function gates(vm: Vm): string {
  const rows = (vm.lguest?.idt() ?? guestGates(vm)).map((gate: Gate) => [
    hex(gate.vector, 2),
    gate.type,
    String(gate.dpl),
    gate.path ?? "",
    gate.type === "task" ? "" : place(gate.handler, vm.symbols.describe(gate.handler)),
  ]);
  if (rows.length === 0) return "no gate is present";
  return table([["vector", "gate", "ring", vm.lguest ? "path" : "", "handler"], ...rows]);
}

export function segments(vm: Vm): string {
  const rows = (vm.lguest?.gdt() ?? guestSegments(vm)).map((segment: Segment) => [
    String(segment.index),
    hex(segment.selector, 2),
    segment.kind,
    String(segment.dpl),
    address(segment.base),
    address(segment.limit),
    segment.use ?? "",
  ]);
  if (rows.length === 0) return "no segment is present";
  return table([
    ["index", "selector", "kind", "ring", "base", "limit", vm.lguest ? "use" : ""],
    ...rows,
  ]);
}

function guestGates(vm: Vm): Gate[] {
  return descriptors(vm, "idtr").filter(({ index }) => index < VECTORS)
    .map(({ index, dpl, low, high }) => ({
      vector: index,
      type: GATE_TYPES[high >> 8 & 7] ?? "invalid",
      dpl,
      handler: (high & 0xffff0000 | low & 0xffff) >>> 0,
    }));
}

function guestSegments(vm: Vm): Segment[] {
  return descriptors(vm, "gdtr").map(({ index, dpl, low, high }) => {
    const limit = high & 0xf0000 | low & 0xffff;
    return {
      index,
      selector: index * DESCRIPTOR_BYTES | dpl,
      kind: high & CODE_OR_DATA ? (high & EXECUTABLE ? "code" : "data") : "system",
      dpl,
      base: (high & 0xff000000 | (high & 0xff) << 16 | low >>> 16) >>> 0,
      limit: high & LIMIT_IN_PAGES ? (limit + 1) * PAGE_SIZE - 1 : limit,
    };
  });
}

/** Those that are present in a table of the guest's own, as their two words. */
function descriptors(
  vm: Vm,
  register: "gdtr" | "idtr",
): { index: number; dpl: number; low: number; high: number }[] {
  const { base, limit } = vm.regs[register];
  const bytes = vm.mmu.read(base, limit + 1);
  const words = new DataView(bytes.buffer, bytes.byteOffset);
  return Array.from({ length: Math.floor(bytes.length / DESCRIPTOR_BYTES) }, (_, index) => {
    const [low, high] = [0, 4].map((at) => words.getUint32(index * DESCRIPTOR_BYTES + at, true));
    return { index, dpl: high >> 13 & 3, low, high };
  }).filter(({ high }) => high & PRESENT);
}
