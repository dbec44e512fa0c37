/** Finds the root of the board's ACPI tables, as a kernel would. */

import { findSignature } from "../bytes.ts";
import type { Memory } from "../machine.ts";
import { HIGH_MEMORY_START } from "./layout.ts";

export const RSDP_V1_SIZE = 20;
const RSDP_V2_SIZE = 36;
const REVISION = 15;
const SEARCH_START = 0xe0000;
const ALIGNMENT = 16;

export function findRsdp(memory: Memory): { address: number; bytes: Uint8Array } | undefined {
  const area = memory.read(SEARCH_START, HIGH_MEMORY_START - SEARCH_START);
  const offset = findSignature(area, "RSD PTR ").find((offset) => offset % ALIGNMENT === 0);
  if (offset === undefined) return undefined;
  const size = area[offset + REVISION] === 0 ? RSDP_V1_SIZE : RSDP_V2_SIZE;
  return { address: SEARCH_START + offset, bytes: area.subarray(offset, offset + size) };
}
