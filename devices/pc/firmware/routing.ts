/** How both kinds of table describe an interrupt line: the MP specification's flags. */

import { IRQ, ISA_LINE_COUNT, PCI_LINES } from "../layout.ts";

const ACTIVE = { high: 0b01, low: 0b11 };
const LEVEL = 0b11 << 2;
export const AS_THE_BUS_HAS_IT = 0;

export const ISA_LINES: readonly number[] = Array.from({ length: ISA_LINE_COUNT }, (_, n) => n)
  .filter((line) => line !== IRQ.cascade);

export function lineFlags(line: number): number {
  if (PCI_LINES.includes(line)) return LEVEL | ACTIVE.low;
  return line === IRQ.acpi ? LEVEL | ACTIVE.high : AS_THE_BUS_HAS_IT;
}
