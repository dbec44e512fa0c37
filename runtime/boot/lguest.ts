/**
 * Loading a Guest, as the Launcher does.
 *
 * It is Linux's usual 32-bit boot protocol with no firmware around it: RAM is one piece, and
 * `boot_params` is at address 0. One field there says "lguest", and sends the kernel's start-up
 * code another way before it has tried anything privileged.
 */

import { viewOf, words } from "../bytes.ts";
import { hex } from "../format.ts";
import { type Abi, OLD_ABI } from "../lguest/abi.ts";
import { hostOf } from "../lguest/host.ts";
import type { Machine } from "../machine.ts";
import { Entry } from "../mmu/paging.ts";
import type { VmOptions } from "../options.ts";
import { alignUp, MIB, PAGE_SIZE } from "../size.ts";
import { checkEntry, isElf, readProgram } from "./elf.ts";
import type { BootFile } from "./file.ts";
import { identify } from "./identify.ts";
import { type Kernel, readInitrd } from "./kernel.ts";
import { E820_RAM, Layout } from "./layout.ts";
import {
  encodeCmdline,
  FIELD,
  fromVmlinux,
  isBzImage,
  type LinuxImage,
  readBzImage,
  releaseOf,
  UNREGISTERED_LOADER,
} from "./linux.ts";

const CMDLINE_ADDRESS = PAGE_SIZE;
const LOWEST_KERNEL_ADDRESS = CMDLINE_ADDRESS + PAGE_SIZE;
/** The first version of the protocol to have the next two things. */
const PROTOCOL_VERSION = 0x207;
const SUBARCHITECTURE_LGUEST = 1;
/** The kernel must not load a GDT of its own, or the segments in it. */
const KEEP_SEGMENTS = 0x40;
const KERNEL_ALIGNMENT = 16 * MIB;

const ENTRIES_PER_TABLE = PAGE_SIZE / 4;
const OPEN_TO_ALL = Entry.present | Entry.writable | Entry.user;

export async function lguestKernel(
  file: BootFile,
  options: VmOptions,
  memorySize: number,
  abi: Abi,
): Promise<Kernel> {
  const image = readImage(file, memorySize);
  const initrd = await readInitrd(file, options, memorySize);
  const { cmdline = "" } = options;
  return {
    isLinux: releaseOf(file) !== undefined,
    file: file.bytes,
    cmdline,
    boot(vm: Machine): void {
      const layout = new Layout(vm.memory);
      layout.place(...image.segments);
      const kernelEnd = layout.end;
      // What does not fit under the top of RAM goes past it, and the layout then says so.
      let top = vm.memory.size;
      const placeHigh = (size: number, make: (address: number) => Uint8Array): number => {
        top = top - size >= kernelEnd ? top - size : alignUp(layout.end, PAGE_SIZE);
        layout.place({ address: top, bytes: make(top), size });
        return top;
      };

      const params = bootParams(file, vm.memory.size, abi);
      if (initrd) {
        const size = alignUp(initrd.length, PAGE_SIZE);
        params[FIELD.loaderType] = UNREGISTERED_LOADER;
        params.set(words(placeHigh(size, () => initrd), size), FIELD.initrdAddress);
      }
      layout.placeFrom(0, params);
      layout.placeFrom(CMDLINE_ADDRESS, encodeCmdline(image, cmdline));
      const directory = abi === OLD_ABI ? placeIdentityMap(vm.memory.size, placeHigh) : undefined;
      layout.write();

      if (directory !== undefined) hostOf(vm).shadow.switchTo(directory);
      // The other registers are 0, which points ESI at boot_params.
      vm.regs.eip = image.entry;
    },
  };
}

function readImage(file: BootFile, memorySize: number): LinuxImage {
  if (isBzImage(file)) return readBzImage(file);
  if (!isElf(file)) {
    throw file.error(`is ${identify(file.bytes)}; the lguest board takes an ELF file or a bzImage`);
  }
  const program = readProgram(file, memorySize);
  checkEntry(file, program);
  const low = program.segments.find(({ address }) => address < LOWEST_KERNEL_ADDRESS);
  if (low) {
    throw file.error(
      `loads at ${hex(low.address)}, over its boot parameters; link it higher, such as at 1M`,
    );
  }
  return fromVmlinux(program);
}

function bootParams(file: BootFile, memorySize: number, abi: Abi): Uint8Array {
  const params = new Uint8Array(PAGE_SIZE);
  const fields = viewOf(params);
  params[FIELD.e820Count] = 1;
  params.set(words(0, 0, memorySize, 0, E820_RAM), FIELD.e820Table);
  params[FIELD.loadFlags] = KEEP_SEGMENTS;
  fields.setUint16(FIELD.version, PROTOCOL_VERSION, true);
  fields.setUint32(FIELD.subarchitecture, SUBARCHITECTURE_LGUEST, true);
  fields.setUint32(FIELD.cmdline, CMDLINE_ADDRESS, true);
  if (abi === OLD_ABI) return params;
  // By these two, the decompressor finds where to put the kernel, and itself meanwhile.
  fields.setUint32(FIELD.alignment, KERNEL_ALIGNMENT, true);
  if (isBzImage(file)) fields.setUint32(FIELD.initSize, file.u32(FIELD.initSize), true);
  return params;
}

/**
 * A Guest cannot turn paging off, so 2.6.24 starts on tables that map each page to itself. They are
 * in its own memory, as it adds its kernel's addresses to them. Returns the directory's address.
 */
function placeIdentityMap(
  memorySize: number,
  placeHigh: (size: number, make: (address: number) => Uint8Array) => number,
): number {
  const pages = memorySize / PAGE_SIZE;
  const tables = Math.ceil(pages / ENTRIES_PER_TABLE);
  const first = placeHigh((tables + 1) * PAGE_SIZE, (address) => {
    const entries = new Uint32Array((tables + 1) * ENTRIES_PER_TABLE);
    for (let page = 0; page < pages; page++) entries[page] = page * PAGE_SIZE + OPEN_TO_ALL;
    for (let table = 0; table < tables; table++) {
      entries[tables * ENTRIES_PER_TABLE + table] = address + table * PAGE_SIZE + OPEN_TO_ALL;
    }
    return new Uint8Array(entries.buffer);
  });
  return first + tables * PAGE_SIZE;
}
