/** Symbols as text: System.map, /proc/kallsyms, or what `nm` prints. */

import { hasSignature } from "../../bytes.ts";
import type { RawSymbol } from "./table.ts";

/** An address, a size if `nm -S` printed it, a type letter, a name, and perhaps `[module]`. */
const LINE = /^0*([\da-f]{1,8})(?:\s+([\da-f]{8}))?\s+([a-z?])\s+(\S+)(?:\s+\[(\S+)\])?$/i;

export function systemMapSymbols(bytes: Uint8Array): RawSymbol[] {
  // A file that was redirected in Windows's shell is UTF-16.
  const encoding = hasSignature(bytes, 0, "\xff\xfe") ? "utf-16le" : "utf-8";
  return new TextDecoder(encoding).decode(bytes).split(/[\r\n]/).flatMap((line) => {
    const [, address, size, type, name, module] = LINE.exec(line.trim()) ?? [];
    if (name === undefined) return [];
    const known = size === undefined ? undefined : parseInt(size, 16);
    const isConstant = type.toLowerCase() === "a";
    return [{ name, address: parseInt(address, 16), size: isConstant ? 0 : known, module }];
  });
}

/** The form that `systemMapSymbols` reads. */
export function toSystemMap(symbols: readonly RawSymbol[]): string {
  const word = (value: number): string => value.toString(16).padStart(8, "0");
  return symbols.map(({ name, address, size = 0, module }) =>
    `${word(address)} ${word(size)} ? ${name}${module ? ` [${module}]` : ""}\n`
  ).join("");
}
