/** The registers as scripts hold them: live, or frozen at one moment. */

import { hex } from "./format.ts";
import type { DescriptorTable, Registers } from "./roles.ts";

/** One row a line, as they print. */
const ROWS: readonly (readonly (keyof Registers)[])[] = [
  ["eax", "ecx", "edx", "ebx"],
  ["esp", "ebp", "esi", "edi"],
  ["eip", "eflags", "cpl"],
  ["cs", "ss", "ds", "es", "fs", "gs"],
  ["cr0", "cr2", "cr3", "cr4", "efer"],
  ["dr0", "dr1", "dr2", "dr3", "dr6", "dr7"],
  ["gdtr", "idtr", "ldtr", "tr"],
];
const NAMES = ROWS.flat();

type RegisterWriter = (name: string, value: unknown, write: () => void) => void;

/** Follows whichever CPU `current` returns, and leaves it to `writer` to make each change. */
export function liveRegisters(current: () => Registers, writer: RegisterWriter): Registers {
  const view = {} as Registers;
  for (const name of NAMES) {
    Object.defineProperty(view, name, {
      enumerable: true,
      get: () => current()[name],
      set: (value: unknown) => {
        if (name === "cpl") throw new TypeError("cpl follows cs, and cannot be written");
        writer(name, value, () => Reflect.set(current(), name, value));
      },
    });
  }
  // A misspelt register is then an error, not a new property.
  return Object.seal(printable(view));
}

export function snapshotRegisters(regs: Registers): Readonly<Registers> {
  return Object.freeze(printable({ ...regs, gdtr: { ...regs.gdtr }, idtr: { ...regs.idtr } }));
}

function printable(regs: Registers): Registers {
  const row = (names: readonly (keyof Registers)[]): string =>
    `  ${names.map((name) => `${name}: ${formatValue(regs[name])}`).join(", ")}`;
  return Object.defineProperty(regs, Symbol.for("Deno.customInspect"), {
    value: () => `{\n${ROWS.map(row).join(",\n")}\n}`,
  });
}

function formatValue(value: number | DescriptorTable): string {
  if (typeof value === "number") return hex(value);
  return `{ base: ${hex(value.base)}, limit: ${hex(value.limit)} }`;
}
