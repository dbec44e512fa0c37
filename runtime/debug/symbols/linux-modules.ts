/**
 * Finds the symbols of Linux's loaded modules, whatever the layout of `struct module`.
 *
 * Each module keeps ELF symbols with their strings straight after them, and its `struct module`
 * holds three words in a row that say so: the symbols, their number, and the strings. The struct
 * starts with a state, a list node and the name (kernel/module/kallsyms.c, linux/module.h).
 * The word before the three points to them, or while the module starts, to three more whose
 * symbols include those of its init code.
 */

import { viewOf } from "../../bytes.ts";
import type { Machine } from "../../machine.ts";
import { alignDown, MIB } from "../../size.ts";
import { listMappings } from "../mappings.ts";
import { readMapped, readWord } from "../peek.ts";
import { readSymbolEntries, SYMBOL_SIZE, textAt } from "./elf.ts";
import { SymbolTable } from "./table.ts";

/** The kernel is linked less than this above the start of its map of RAM. */
const KERNEL_ALIGNMENT = 1024 * MIB;
const LIST_NODE_SIZE = 8;
const NAME_SIZE = 60;
/** The three words lie at most this far after the list node. */
const STRUCT_REACH = 1024;
const MAX_SYMBOLS = 1 << 16;
const STRING_BYTES_PER_SYMBOL = 128;
/** Limits on what a guest can make the host do. */
const MAX_SCANNED = 128 * MIB;
const MAX_CANDIDATES = 1024;
const MAX_TOTAL_SYMBOLS = 1 << 19;

export interface LinuxModule {
  readonly name: string;
  readonly symbols: SymbolTable;
  /** False once it has been unloaded. */
  isLoaded(): boolean;
}

/** `kernelAddress` is any address in the kernel's image. */
export function findLinuxModules(vm: Machine, kernelAddress: number): LinuxModule[] {
  const modules: LinuxModule[] = [];
  let room = MAX_TOTAL_SYMBOLS;
  for (
    const at of candidates(vm, alignDown(kernelAddress, KERNEL_ALIGNMENT)).take(MAX_CANDIDATES)
  ) {
    const node = listNodeBefore(vm, at);
    if (node === undefined) continue;
    const [entries, count, strings] = tableInUse(vm, at);
    if ((room -= count) < 0) break;
    const nameNow = (): string => textAt(readMapped(vm, node + LIST_NODE_SIZE, NAME_SIZE), 0);
    const module = nameNow();
    const symbols = readSymbolEntries(
      readMapped(vm, entries, count * SYMBOL_SIZE),
      readMapped(vm, strings, count * STRING_BYTES_PER_SYMBOL),
    ).map(({ name, address, size }) => ({ name, address, size: size || undefined, module }));
    modules.push({
      name: module,
      symbols: new SymbolTable(symbols),
      isLoaded: () => tableInUse(vm, at)[0] === entries && nameNow() === module,
    });
  }
  return modules;
}

function isTable(entries: number, count: number, strings: number): boolean {
  return count >= 2 && count <= MAX_SYMBOLS && strings === entries + count * SYMBOL_SIZE;
}

/** The three words at `at`, or those that have taken their place. */
function tableInUse(vm: Machine, at: number): number[] {
  const wordsAt = (start: number): number[] =>
    [0, 4, 8].map((field) => readWord(vm, start + field) ?? 0);
  const [entries, count, strings] = wordsAt(readWord(vm, at - 4) ?? at);
  return isTable(entries, count, strings) ? [entries, count, strings] : wordsAt(at);
}

/** The addresses of the three words, among the kernel's pages outside its plain map of RAM. */
function* candidates(vm: Machine, kernelSpace: number): Generator<number> {
  let room = MAX_SCANNED;
  for (const { address, physical, length } of listMappings(vm, kernelSpace)) {
    if (address - physical === kernelSpace) continue;
    if ((room -= length + STRUCT_REACH) < 0) return;
    // The words may run on into the next page, which need not be the next in RAM.
    const view = viewOf(readMapped(vm, address, length + 8));
    for (let at = 0; at + 12 <= view.byteLength; at += 4) {
      const entries = view.getUint32(at, true);
      if (entries < kernelSpace) continue;
      const count = view.getUint32(at + 4, true);
      if (isTable(entries, count, view.getUint32(at + 8, true))) yield address + at;
    }
  }
}

/** The nearest node of a doubly linked list that has a module's name after it. */
function listNodeBefore(vm: Machine, start: number): number | undefined {
  for (let node = start - NAME_SIZE; node > start - STRUCT_REACH; node -= 4) {
    const next = readWord(vm, node);
    if (next === undefined) break;
    if (next === node || readWord(vm, next + 4) !== node) continue;
    if (/^[\w-]+$/.test(textAt(readMapped(vm, node + LIST_NODE_SIZE, NAME_SIZE), 0))) return node;
  }
  return undefined;
}
