/** Picks the guest's modules out of a kernel package, and indexes them for busybox's modprobe. */

import { basename, join } from "node:path";
import { InputError } from "../runtime/errors.ts";
import type { Archive } from "./archive.ts";

/** What the guest can load, apart from what these depend on. */
export const GUEST_MODULES: readonly string[] = [
  "virtio_pci",
  "virtio_mmio",
  "virtio_blk",
  "virtio_net",
  "virtio_console",
  "virtio_rng",
  "virtio_balloon",
  "virtio_input",
  "virtiofs",
  "vmw_vsock_virtio_transport",
  "ext4",
  // ext4 asks for its checksum by name when it mounts, so no dependency shows it.
  "crc32c_generic",
  "vfat",
  "nls_cp437",
  "nls_ascii",
  "isofs",
  "squashfs",
  "overlay",
  "loop",
  "tun",
];

interface KernelModule {
  /** From the folder of this kernel's modules. */
  readonly path: string;
  /** Direct or not, each before those that it needs itself. */
  readonly dependencies: readonly KernelModule[];
}

/** Adds the modules of the kernel `release`, from the unpacked package in `folder`. */
export async function addKernelModules(
  archive: Archive,
  folder: string,
  release: string,
): Promise<void> {
  const source = join(folder, "lib/modules", release);
  const target = `usr/lib/modules/${release}`;
  const order = await Deno.readTextFile(join(source, "modules.order"));
  const builtIn = await Deno.readTextFile(join(source, "modules.builtin"));
  const paths = new Map(order.split("\n").map((path) => [moduleName(path), path]));
  const added = new Map<string, KernelModule>();
  let aliasIndex = "";
  let dependencyIndex = "";

  async function add(name: string): Promise<KernelModule> {
    const known = added.get(name);
    if (known) return known;
    const path = paths.get(name);
    const bytes = path && await Deno.readFile(join(source, path)).catch(() => undefined);
    if (!bytes) {
      throw new InputError(
        `Linux ${release} has no uncompressed module ${name}; Debian 12's own kernel would work`,
      );
    }
    const info = moduleInfo(bytes);
    const loadOrder = new Set<KernelModule>();
    for (const neededName of info("depends").flatMap((list) => list.match(/[^,]+/g) ?? [])) {
      const needed = await add(moduleName(neededName));
      for (const module of [...needed.dependencies.toReversed(), needed]) loadOrder.add(module);
    }
    const module = { path, dependencies: [...loadOrder].reverse() };
    added.set(name, module);
    archive.addFile(`${target}/${path}`, bytes);
    dependencyIndex += `${path}:${module.dependencies.map(({ path }) => ` ${path}`).join("")}\n`;
    aliasIndex += info("alias").map((alias) => `alias ${alias} ${name}\n`).join("");
    return module;
  }

  const builtInNames = new Set(builtIn.split("\n").map(moduleName));
  for (const name of GUEST_MODULES) {
    if (!builtInNames.has(name)) await add(name);
  }
  archive.addFile(`${target}/modules.dep`, dependencyIndex);
  archive.addFile(`${target}/modules.alias`, aliasIndex);
  archive.addFile(`${target}/modules.builtin`, builtIn);
  archive.addFile(
    `${target}/modules.order`,
    [...added.values()].map((m) => `${m.path}\n`).join(""),
  );
}

function moduleName(path: string): string {
  return basename(path, ".ko").replaceAll("-", "_");
}

/** Looks up the values of a key in a module's .modinfo section, which holds `key=value` strings. */
function moduleInfo(module: Uint8Array): (key: string) => string[] {
  const strings = new TextDecoder().decode(elfSection(module, ".modinfo")).split("\0");
  return (key) =>
    strings.filter((text) => text.startsWith(`${key}=`)).map((text) => text.slice(key.length + 1));
}

/** Offsets in the headers of a 32-bit ELF file. */
const ELF = { sectionTable: 32, sectionSize: 46, sectionCount: 48, nameSection: 50 };
const SECTION = { name: 0, offset: 16, size: 20 };

function elfSection(file: Uint8Array, name: string): Uint8Array | undefined {
  const view = new DataView(file.buffer, file.byteOffset, file.length);
  const half = (offset: number): number => view.getUint16(offset, true);
  const word = (offset: number): number => view.getUint32(offset, true);
  const sections = Array.from({ length: half(ELF.sectionCount) }, (_, index) => {
    const header = word(ELF.sectionTable) + index * half(ELF.sectionSize);
    const offset = word(header + SECTION.offset);
    const bytes = file.subarray(offset, offset + word(header + SECTION.size));
    return { nameOffset: word(header + SECTION.name), bytes };
  });
  const names = new TextDecoder().decode(sections[half(ELF.nameSection)].bytes);
  return sections.find(({ nameOffset }) => names.startsWith(`${name}\0`, nameOffset))?.bytes;
}
