/** The symbol table of a 32-bit ELF file (System V ABI, chapter 4). */

import { readSectionTable } from "../../boot/elf.ts";
import type { BootFile } from "../../boot/file.ts";
import { viewOf } from "../../bytes.ts";
import type { RawSymbol } from "./table.ts";

export const SYMBOL_SIZE = 16;
const SECTION_HEADER_SIZE = 40;
const CLASS = 4, TYPE = 16, CLASS_32 = 1, ET_REL = 1;
const SHT_SYMTAB = 2, SHF_ALLOC = 2;
const SHN_UNDEF = 0, SHN_ABS = 0xfff1;
const STT_FUNC = 2, STB_LOCAL = 0;
const LONGEST_NAME = 1024;

const decoder = new TextDecoder();

/** An Elf32_Sym, with its name read. */
export interface ElfSymbol {
  readonly name: string;
  readonly address: number;
  readonly size: number;
  readonly section: number;
  readonly isLocal: boolean;
}

/** The defined labels, objects and functions among `entries`. */
export function readSymbolEntries(entries: Uint8Array, strings: Uint8Array): ElfSymbol[] {
  const view = viewOf(entries);
  const symbols: ElfSymbol[] = [];
  for (let at = 0; at + SYMBOL_SIZE <= entries.length; at += SYMBOL_SIZE) {
    const [nameAt, address, size] = [0, 4, 8].map((field) => view.getUint32(at + field, true));
    const [info, section] = [entries[at + 12], view.getUint16(at + 14, true)];
    const name = textAt(strings, nameAt);
    if (name === "" || section === SHN_UNDEF || (info & 0xf) > STT_FUNC) continue;
    symbols.push({ name, address, size, section, isLocal: info >> 4 === STB_LOCAL });
  }
  return symbols;
}

/** The NUL-terminated string at `start`. */
export function textAt(strings: Uint8Array, start: number): string {
  const rest = strings.subarray(start, start + LONGEST_NAME);
  return decoder.decode(rest.subarray(0, Math.max(0, rest.indexOf(0))));
}

export function elfSymbols(file: BootFile): RawSymbol[] {
  if (file.u8(CLASS) !== CLASS_32 || file.u16(TYPE) === ET_REL) {
    throw file.error("is not a linked 32-bit ELF file; give one, or a System.map");
  }
  const { bytes, count, entrySize } = readSectionTable(file);
  const table = file.with(bytes);
  const sections = Array.from({ length: count }, (_, index) => {
    const [, type, flags, address, offset, size, link] = table
      .words(index * entrySize, SECTION_HEADER_SIZE / 4);
    return { type, flags, address, offset, size, link };
  });
  const entries = sections.find(({ type }) => type === SHT_SYMTAB);
  const strings = entries && sections[entries.link];
  if (!strings) return [];
  const rank = ({ size, isLocal }: ElfSymbol): number => (size > 0 ? 0 : 2) + (isLocal ? 1 : 0);
  return readSymbolEntries(
    file.slice(entries.offset, entries.size),
    file.slice(strings.offset, strings.size),
  ).sort((a, b) => rank(a) - rank(b)).flatMap(({ name, address, size, section }): RawSymbol[] => {
    if (section === SHN_ABS) return [{ name, address, size: 0 }];
    const home = sections[section];
    if (!(home?.flags & SHF_ALLOC)) return [];
    return [{ name, address, size: size || undefined, limit: home.address + home.size }];
  });
}
