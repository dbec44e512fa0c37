/** Multiboot, version 0.6.96. Where it leaves a choice, the kernel sees what QEMU would show it. */

import { concat, cString, viewOf, words } from "../bytes.ts";
import type { Program } from "./elf.ts";
import type { Entry } from "./entry.ts";
import type { BootFile } from "./file.ts";
import type { Layout } from "./layout.ts";
import type { ModuleFile } from "./modules.ts";
import { type HeaderFormat, readElfProgram, readFlatProgram } from "./multiboot-header.ts";

export const MULTIBOOT_1: HeaderFormat = {
  magic: 0x1badb002,
  searchLimit: 8192,
  summedWords: 3,
};

export const LOADER_NAME = "Ringside";

const LOADER_MAGIC = 0x2badb002;
const HEADER_HAS_ADDRESSES = 1 << 16;
const INFO_SIZE = 116;
/** The first BIOS hard disk, with no partition. */
const BOOT_DEVICE = 0x8000ffff;

/** The parts of the information structure: the flag that marks each valid, and its offset. */
const INFO = {
  memory: { flag: 1 << 0, offset: 4 },
  bootDevice: { flag: 1 << 1, offset: 12 },
  cmdline: { flag: 1 << 2, offset: 16 },
  modules: { flag: 1 << 3, offset: 20 },
  memoryMap: { flag: 1 << 6, offset: 44 },
  loaderName: { flag: 1 << 9, offset: 64 },
} as const;

export function readMultiboot1(file: BootFile, offset: number, memorySize: number): Program {
  const [, flags] = file.words(offset, 2);
  if (!(flags & HEADER_HAS_ADDRESSES)) return readElfProgram(file, memorySize);
  const [, , , header, start, end, bssEnd, entry] = file.words(offset, 8);
  return readFlatProgram(file, offset, { header, start, end, bssEnd }, entry);
}

export function placeMultiboot1(
  layout: Layout,
  program: Program,
  cmdline: string,
  modules: readonly ModuleFile[],
): Entry {
  layout.place(...program.segments);
  const moduleList = modules.map(({ bytes, cmdline }) => {
    const start = layout.placeFile(bytes);
    return words(start, start + bytes.length, layout.placeInfo(cString(cmdline)), 0);
  });
  const map = concat(layout.memoryMap.flatMap((entry) => [words(entry.length), entry]));

  const info = new Uint8Array(INFO_SIZE);
  const set = (part: keyof typeof INFO, ...values: number[]): void => {
    info.set(words(viewOf(info).getUint32(0, true) | INFO[part].flag));
    info.set(words(...values), INFO[part].offset);
  };
  set("memory", ...layout.kibibytes);
  set("bootDevice", BOOT_DEVICE);
  set("cmdline", layout.placeInfo(cString(cmdline)));
  set("modules", modules.length, layout.placeInfo(...moduleList));
  set("memoryMap", map.length, layout.placeInfo(map));
  set("loaderName", layout.placeInfo(cString(LOADER_NAME)));
  return { eip: program.entry, eax: LOADER_MAGIC, ebx: layout.placeInfo(info) };
}
