/** Tells a kernel's format from its content, and pairs it with the right boot protocol. */

import { free } from "../bytes.ts";
import type { Machine } from "../machine.ts";
import type { FileSource, VmOptions } from "../options.ts";
import { MIB } from "../size.ts";
import { decompress } from "./decompress.ts";
import { checkEntry, findNote, isElf, readProgram, WANTED_KERNEL } from "./elf.ts";
import { enter, type Entry } from "./entry.ts";
import { type BootFile, readFile } from "./file.ts";
import { identify } from "./identify.ts";
import { Layout } from "./layout.ts";
import {
  fromVmlinux,
  isBzImage,
  isVmlinux,
  type LinuxImage,
  placeLinux,
  readBzImage,
  unpackOnHost,
  withSerialConsole,
} from "./linux.ts";
import { readModules } from "./modules.ts";
import { findHeaders } from "./multiboot-header.ts";
import { MULTIBOOT_1, placeMultiboot1, readMultiboot1 } from "./multiboot1.ts";
import { MULTIBOOT_2, placeMultiboot2, readMultiboot2 } from "./multiboot2.ts";
import { findPvhEntry, placePvh } from "./pvh.ts";

/** A kernel may be this much larger than the guest's memory, for symbols that are not loaded. */
const UNLOADED_ALLOWANCE = 256 * MIB;
/** The note that the C library's start-up code puts in each program. */
const NOTE_GNU_ABI_TAG = 1;
const NOTE_BUILD_SALT = 0x100;

/** A kernel that has been read, with its files. */
export interface Kernel {
  readonly isLinux: boolean;
  /** The kernel's file, unpacked if it was compressed as a whole. */
  readonly file: Uint8Array;
  /** The command line, as the kernel gets it. */
  readonly cmdline: string;
  /** Loads it into a machine whose board is set up, and points the CPU at it. */
  boot(vm: Machine): void;
}

/** What depends on the protocol. */
type Protocol = Pick<Kernel, "boot"> & Partial<Kernel>;

export async function readKernelFile(source: FileSource, memorySize: number): Promise<BootFile> {
  const limit = memorySize + UNLOADED_ALLOWANCE;
  return await decompress(await readFile(source, "kernel", limit), limit);
}

/** A kernel for the `pc` board. */
export async function pcKernel(
  file: BootFile,
  options: VmOptions,
  memorySize: number,
): Promise<Kernel> {
  const protocol = await chooseProtocol(file, options, memorySize);
  return { isLinux: false, file: file.bytes, cmdline: options.cmdline ?? "", ...protocol };
}

async function chooseProtocol(
  file: BootFile,
  options: VmOptions,
  memorySize: number,
): Promise<Protocol> {
  if (isBzImage(file)) {
    const image = await unpackOnHost(file, readBzImage(file), options.cmdline ?? "", memorySize);
    return await linux(file, image, options, memorySize);
  }
  const kernel = await multiboot(file, options, memorySize);
  if (kernel) return kernel;
  if (isElf(file)) return await elf(file, options, memorySize);
  refuseBrokenMultiboot(file);
  throw file.error(`is ${identify(file.bytes)}; ${WANTED_KERNEL}`);
}

function bootedBy(place: (layout: Layout, vm: Machine) => Entry): Protocol {
  return {
    boot(vm: Machine): void {
      const layout = new Layout(vm.memory);
      enter(vm, layout, place(layout, vm));
    },
  };
}

async function linux(
  file: BootFile,
  image: LinuxImage,
  options: VmOptions,
  memorySize: number,
): Promise<Protocol> {
  const cmdline = withSerialConsole(options.cmdline ?? "");
  const initrd = await readInitrd(file, options, memorySize);
  const protocol = bootedBy((layout, vm) => placeLinux(layout, image, cmdline, initrd, vm));
  const boot = (vm: Machine): void => {
    protocol.boot(vm);
    if (image.unpacked) free(image.unpacked);
    if (initrd && !(options.initrd instanceof Uint8Array)) free(initrd);
  };
  return { isLinux: true, cmdline, boot };
}

/** Linux unpacks its initrd itself, which may be several archives packed in different ways. */
export async function readInitrd(
  kernel: BootFile,
  options: VmOptions,
  memorySize: number,
): Promise<Uint8Array | undefined> {
  if (options.bootModules?.length) {
    throw kernel.error("is Linux; give it an initrd, not bootModules");
  }
  const initrd = options.initrd ? await readFile(options.initrd, "initrd", memorySize) : undefined;
  if (initrd?.bytes.length === 0) throw initrd.error("is empty; give a cpio archive, or no initrd");
  return initrd?.bytes;
}

/** A kernel with both headers gets version 1, as under QEMU. */
async function multiboot(
  file: BootFile,
  options: VmOptions,
  memorySize: number,
): Promise<Protocol | undefined> {
  const { cmdline = "" } = options;
  const [first, second] = [MULTIBOOT_1, MULTIBOOT_2].map((format) =>
    findHeaders(file, format).find(({ valid }) => valid)
  );
  if (first) {
    const program = readMultiboot1(file, first.offset, memorySize);
    checkEntry(file, program);
    const modules = await readModules(options, memorySize);
    // Kernels skip the first word, where QEMU and GRUB Legacy put the kernel's own name.
    const named = `${file.name} ${cmdline}`;
    return bootedBy((layout) => placeMultiboot1(layout, program, named, modules));
  }
  if (!second) return undefined;
  const image = readMultiboot2(file, second.offset, memorySize);
  checkEntry(file, image);
  const modules = await readModules(options, memorySize);
  return bootedBy((layout) => placeMultiboot2(layout, image, cmdline, modules));
}

async function elf(file: BootFile, options: VmOptions, memorySize: number): Promise<Protocol> {
  const loaded = readProgram(file, memorySize);
  if (findNote(file, "GNU", NOTE_GNU_ABI_TAG) !== undefined) {
    throw file.error(`is a program that runs under Linux, not a kernel; ${WANTED_KERNEL}`);
  }
  const pvhEntry = findPvhEntry(file);
  // Linux has its own protocol beside PVH. Others may quote its banner, but lack its note.
  const signed = pvhEntry === undefined || findNote(file, "Linux", NOTE_BUILD_SALT) !== undefined;
  if (signed && isVmlinux(loaded)) {
    return await linux(file, fromVmlinux(loaded), options, memorySize);
  }

  const program = { ...loaded, entry: pvhEntry ?? loaded.entry };
  checkEntry(file, program);
  if (pvhEntry !== undefined) {
    const modules = await readModules(options, memorySize);
    return bootedBy((layout) => placePvh(layout, program, options.cmdline ?? "", modules));
  }
  refuseBrokenMultiboot(file);
  if (options.initrd !== undefined || options.bootModules?.length) {
    throw file.error("is plain ELF, with no way to find an initrd; give it a Multiboot header");
  }
  return bootedBy((layout) => {
    layout.place(...program.segments);
    return { eip: program.entry };
  });
}

function refuseBrokenMultiboot(file: BootFile): void {
  const [broken] = [MULTIBOOT_1, MULTIBOOT_2].flatMap((format) => findHeaders(file, format));
  if (!broken) return;
  throw file.error(
    `has a Multiboot header with a wrong checksum, at offset ${broken.offset}; ` +
      "the checksum and the words before it must sum to zero",
  );
}
