/** Xen's PVH entry, which is how QEMU boots an ELF kernel that has no Multiboot header. */

import { cString, words } from "../bytes.ts";
import { findNote, type Program } from "./elf.ts";
import type { Entry } from "./entry.ts";
import type { BootFile } from "./file.ts";
import type { Layout } from "./layout.ts";
import type { ModuleFile } from "./modules.ts";
import { findRsdp } from "./rsdp.ts";

const NOTE_PHYS32_ENTRY = 18;
const START_INFO_MAGIC = 0x336ec578;
const START_INFO_VERSION = 1;

export function findPvhEntry(file: BootFile): number | undefined {
  const note = findNote(file, "Xen", NOTE_PHYS32_ENTRY);
  return note === undefined ? undefined : file.u32(note);
}

export function placePvh(
  layout: Layout,
  program: Program,
  cmdline: string,
  modules: readonly ModuleFile[],
): Entry {
  layout.place(...program.segments);
  const moduleList = modules.map(({ bytes, cmdline }) =>
    quadwords(layout.placeFile(bytes), bytes.length, layout.placeInfo(cString(cmdline)), 0)
  );
  const startInfo = layout.placeInfo(
    words(START_INFO_MAGIC, START_INFO_VERSION, 0, modules.length),
    quadwords(
      modules.length > 0 ? layout.placeInfo(...moduleList) : 0,
      layout.placeInfo(cString(cmdline)),
      findRsdp(layout.memory)?.address ?? 0,
      layout.placeInfo(...layout.memoryMap.flatMap((entry) => [entry, words(0)])),
    ),
    words(layout.memoryMap.length, 0),
  );
  return { eip: program.entry, ebx: startInfo };
}

function quadwords(...values: number[]): Uint8Array {
  return words(...values.flatMap((value) => [value, 0]));
}
