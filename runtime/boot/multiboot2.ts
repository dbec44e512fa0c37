/** Multiboot 2, version 2.0. Where it leaves a choice, the kernel sees what GRUB would show it. */

import { concat, cString, viewOf, words } from "../bytes.ts";
import { alignUp } from "../size.ts";
import { type Program, readSectionTable, WANTED_KERNEL } from "./elf.ts";
import type { Entry } from "./entry.ts";
import type { BootFile } from "./file.ts";
import type { Layout } from "./layout.ts";
import type { ModuleFile } from "./modules.ts";
import { type HeaderFormat, readElfProgram, readFlatProgram } from "./multiboot-header.ts";
import { LOADER_NAME } from "./multiboot1.ts";
import { findRsdp, RSDP_V1_SIZE } from "./rsdp.ts";

export const MULTIBOOT_2: HeaderFormat = {
  magic: 0xe85250d6,
  searchLimit: 32768,
  summedWords: 4,
};

const LOADER_MAGIC = 0x36d76289;
const ARCHITECTURE_I386 = 0;
const HEADER_SIZE = 16;
/** A tag starts with its type and size, and on a multiple of this. */
const TAG_HEADER_SIZE = 8;
const TAG_OPTIONAL = 1;
/** As a load address: load from the start of the file. */
const FROM_FILE_START = 0xffffffff;

/** Tags in the kernel's header. The others up to `last` ask for a screen, EFI or relocation. */
const REQUEST = { end: 0, information: 1, addresses: 2, entry: 3, last: 10 } as const;

/** Tags in the boot information. The last that the specification defines is `loadBase`. */
const TAG = {
  end: 0,
  cmdline: 1,
  loaderName: 2,
  module: 3,
  memory: 4,
  memoryMap: 6,
  sections: 9,
  oldRsdp: 14,
  newRsdp: 15,
  loadBase: 21,
} as const;

const MAP_ENTRY_SIZE = 24;
/** Offsets in an ELF section header. */
const SH_TYPE = 4, SH_ADDRESS = 12, SH_OFFSET = 16, SH_SIZE = 20, SECTION_HEADER_SIZE = 40;
const SHT_SYMTAB = 2, SHT_STRTAB = 3;
/** A linker makes three. */
const MAX_LOADED_TABLES = 16;

export interface Multiboot2Image extends Program {
  /** The file, if it was loaded as ELF and so has sections to report. */
  readonly elf?: BootFile;
}

export function readMultiboot2(
  file: BootFile,
  offset: number,
  memorySize: number,
): Multiboot2Image {
  const requests = readRequests(file, offset);
  const [entry] = requests.get(REQUEST.entry) ?? [];
  const addresses = requests.get(REQUEST.addresses);
  if (!addresses) {
    const program = readElfProgram(file, memorySize);
    return { ...program, entry: entry ?? program.entry, elf: file };
  }
  if (entry === undefined || addresses.length < 4) {
    throw file.error("has a Multiboot 2 address tag that is short or has no entry tag beside it");
  }
  const [header, given, end, bssEnd] = addresses;
  const start = given === FROM_FILE_START ? Math.max(0, header - offset) : given;
  return readFlatProgram(file, offset, { header, start, end, bssEnd }, entry);
}

export function placeMultiboot2(
  layout: Layout,
  image: Multiboot2Image,
  cmdline: string,
  modules: readonly ModuleFile[],
): Entry {
  layout.place(...image.segments);
  const map = layout.memoryMap.flatMap((entry) => [entry, words(0)]);
  const rsdp = findRsdp(layout.memory)?.bytes;
  const tags = concat([
    tag(TAG.loadBase, words(Math.min(...image.segments.map(({ address }) => address)))),
    tag(TAG.cmdline, cString(cmdline)),
    tag(TAG.loaderName, cString(LOADER_NAME)),
    ...image.elf ? [sectionsTag(layout, image.elf)] : [],
    ...modules.map(({ bytes, cmdline }) => {
      const start = layout.placeFile(bytes);
      return tag(TAG.module, words(start, start + bytes.length), cString(cmdline));
    }),
    tag(TAG.memory, words(...layout.kibibytes)),
    tag(TAG.memoryMap, words(MAP_ENTRY_SIZE, 0), ...map),
    ...rsdp ? [tag(TAG.oldRsdp, rsdp.subarray(0, RSDP_V1_SIZE))] : [],
    ...rsdp && rsdp.length > RSDP_V1_SIZE ? [tag(TAG.newRsdp, rsdp)] : [],
    tag(TAG.end),
  ]);
  const info = layout.placeInfo(words(TAG_HEADER_SIZE + tags.length, 0), tags);
  return { eip: image.entry, eax: LOADER_MAGIC, ebx: info };
}

/** The words in each of the header's tags, by type. */
function readRequests(file: BootFile, offset: number): Map<number, number[]> {
  const [, architecture, length] = file.words(offset, 3);
  if (architecture !== ARCHITECTURE_I386) {
    throw file.error(`is a Multiboot 2 kernel for architecture ${architecture}; ${WANTED_KERNEL}`);
  }
  const requests = new Map<number, number[]>();
  const end = offset + Math.min(length, MULTIBOOT_2.searchLimit);
  for (let at = offset + HEADER_SIZE; at < end && file.u16(at) !== REQUEST.end;) {
    const [type, flags, size] = [file.u16(at), file.u16(at + 2), file.u32(at + 4)];
    if (size < TAG_HEADER_SIZE || at + size > end) {
      throw file.error(`has a Multiboot 2 tag of ${size} bytes; tags must fit it, 8-byte aligned`);
    }
    const content = file.words(at + TAG_HEADER_SIZE, Math.floor((size - TAG_HEADER_SIZE) / 4));
    const asked = type === REQUEST.information ? content.find((n) => n > TAG.loadBase) : undefined;
    if (!(flags & TAG_OPTIONAL) && (type > REQUEST.last || asked !== undefined)) {
      throw file.error(`requires the unknown Multiboot 2 tag ${asked ?? type}; mark it optional`);
    }
    requests.set(type, content);
    at += alignUp(size, TAG_HEADER_SIZE);
  }
  return requests;
}

function tag(type: number, ...parts: Uint8Array[]): Uint8Array {
  const content = concat(parts);
  const size = TAG_HEADER_SIZE + content.length;
  const padding = new Uint8Array(alignUp(size, TAG_HEADER_SIZE) - size);
  return concat([words(type, size), content, padding]);
}

/** Loads the symbols and names too, which no segment holds, and notes where they went. */
function sectionsTag(layout: Layout, elf: BootFile): Uint8Array {
  const { bytes, count, entrySize, names } = readSectionTable(elf);
  const table = viewOf(bytes);
  let left = MAX_LOADED_TABLES;
  for (let at = 0; left > 0 && at + SECTION_HEADER_SIZE <= bytes.length; at += entrySize) {
    const field = (offset: number): number => table.getUint32(at + offset, true);
    const wanted = field(SH_TYPE) === SHT_SYMTAB || field(SH_TYPE) === SHT_STRTAB;
    if (!wanted || field(SH_ADDRESS) !== 0) continue;
    const address = layout.placeFile(elf.slice(field(SH_OFFSET), field(SH_SIZE)));
    table.setUint32(at + SH_ADDRESS, address, true);
    left--;
  }
  return tag(TAG.sections, words(count, entrySize, names), bytes);
}
