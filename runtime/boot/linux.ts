/** Linux's 32-bit boot protocol, as in its Documentation/arch/x86/boot.rst. */

import { concat, cString, findSignature, hasSignature, viewOf, words } from "../bytes.ts";
import { InputError } from "../errors.ts";
import type { Machine } from "../machine.ts";
import { alignDown, alignUp, formatSize, MIB, PAGE_SIZE } from "../size.ts";
import { decompress } from "./decompress.ts";
import { type Program, readProgram, WANTED_KERNEL } from "./elf.ts";
import type { Entry } from "./entry.ts";
import { type BootFile, unlessRefused } from "./file.ts";
import { HIGH_MEMORY_START, type Layout } from "./layout.ts";

/** Offsets in boot_params. From `setupSectors` to `initSize` they are those of the file too. */
export const FIELD = {
  extendedMemory: 0x1e0,
  e820Count: 0x1e8,
  setupSectors: 0x1f1,
  systemSize: 0x1f4,
  bootFlag: 0x1fe,
  headerLength: 0x201,
  signature: 0x202,
  version: 0x206,
  releasePointer: 0x20e,
  loaderType: 0x210,
  loadFlags: 0x211,
  entry: 0x214,
  initrdAddress: 0x218,
  initrdSize: 0x21c,
  cmdline: 0x228,
  initrdLimit: 0x22c,
  alignment: 0x230,
  relocatable: 0x234,
  extraLoadFlags: 0x236,
  cmdlineLimit: 0x238,
  subarchitecture: 0x23c,
  payloadOffset: 0x248,
  payloadLength: 0x24c,
  setupData: 0x250,
  preferredAddress: 0x258,
  initSize: 0x260,
  e820Table: 0x2d0,
} as const;

/** The version of the protocol that brought each field. */
const SINCE = {
  cmdline: 0x202,
  initrdLimit: 0x203,
  systemSize: 0x204,
  cmdlineLimit: 0x206,
  payload: 0x208,
  setupData: 0x209,
  initSize: 0x20a,
  extraLoadFlags: 0x20c,
} as const;

const SIGNATURE = "HdrS";
const BANNER = "Linux version ";
const LONGEST_RELEASE = 64;
const GZIP_SIGNATURE = "\x1f\x8b";
const BOOT_FLAG = 0xaa55;
const SECTOR_SIZE = 512;
const PARAGRAPH_SIZE = 16;
const LOADED_HIGH = 1;
const KERNEL_64 = 1;
export const UNREGISTERED_LOADER = 0xff;
const BOOT_CS = 0x10;
const OLD_INITRD_LIMIT = 0x37ffffff;
const OLD_CMDLINE_LIMIT = 255;
const CMDLINE_LIMIT = 2047;
const SETUP_RNG_SEED = 9;
const SEED_BYTES = 32;
/** A kernel too old to say how much room it unpacks into gets this many times its own size. */
const OLD_UNPACK_RATIO = 4;

export interface LinuxImage extends Program {
  /** The setup header, which boot_params starts from. */
  readonly header: Uint8Array;
  /** The highest address that the initrd may take. */
  readonly initrdLimit: number;
  readonly cmdlineLimit: number;
  /** The memory that the segments lie in, if it was made for them alone. */
  readonly unpacked?: Uint8Array;
}

export function isBzImage(file: BootFile): boolean {
  return hasSignature(file.bytes, FIELD.signature, SIGNATURE);
}

export function readBzImage(file: BootFile): LinuxImage {
  const version = file.u16(FIELD.version);
  if (version >= SINCE.extraLoadFlags && file.u16(FIELD.extraLoadFlags) & KERNEL_64) {
    throw file.error(`is a 64-bit (x86-64) Linux kernel; ${WANTED_KERNEL}`);
  }
  if (version < SINCE.cmdline || !(file.u8(FIELD.loadFlags) & LOADED_HIGH)) {
    throw file.error("starts only in real mode; give a bzImage of boot protocol 2.02 or later");
  }
  const start = protectedModeStart(file);
  const paragraphs = version >= SINCE.systemSize ? file.u32(FIELD.systemSize) : 0;
  // The count is rounded up, so the last paragraph may be short.
  const promised = Math.max(0, paragraphs - 1) * PARAGRAPH_SIZE + 1;
  const bytes = file.slice(start, Math.max(promised, file.bytes.length - start));
  const size = Math.max(bytes.length, unpackedEnd(file, bytes.length) - HIGH_MEMORY_START);
  const headerEnd = FIELD.signature + file.u8(FIELD.headerLength);
  return {
    segments: [{ address: HIGH_MEMORY_START, bytes, size }],
    entry: file.u32(FIELD.entry) || HIGH_MEMORY_START,
    header: file.slice(FIELD.setupSectors, headerEnd - FIELD.setupSectors),
    initrdLimit: version >= SINCE.initrdLimit ? file.u32(FIELD.initrdLimit) : OLD_INITRD_LIMIT,
    cmdlineLimit: version >= SINCE.cmdlineLimit ? file.u32(FIELD.cmdlineLimit) : OLD_CMDLINE_LIMIT,
  };
}

/** The real-mode setup code comes first, and is skipped. A count of 0 means 4. */
function protectedModeStart(file: BootFile): number {
  return ((file.u8(FIELD.setupSectors) || 4) + 1) * SECTOR_SIZE;
}

/**
 * Does the work of the kernel's own decompressor, which takes the guest longer than the rest of
 * its boot. That is the same only if the kernel is told not to move to a random address. Whatever
 * cannot be unpacked here is left to the guest.
 */
export async function unpackOnHost(
  file: BootFile,
  image: LinuxImage,
  cmdline: string,
  memorySize: number,
): Promise<LinuxImage> {
  if (file.u16(FIELD.version) < SINCE.payload || !/(^|\s)nokaslr(\s|$)/.test(cmdline)) return image;
  const payload = await unlessRefused(() => decompress(payloadOf(file), memorySize));
  const program = payload && await unlessRefused(() => readProgram(payload, memorySize));
  if (!program) return image;
  const unpacked = payload.bytes.buffer === file.bytes.buffer ? undefined : payload.bytes;
  const reserved = { ...image.segments[0], bytes: new Uint8Array() };
  return { ...image, segments: [reserved, ...program.segments], entry: program.entry, unpacked };
}

/** The compressed kernel within a bzImage. */
export function payloadOf(file: BootFile): BootFile {
  if (file.u16(FIELD.version) < SINCE.payload) {
    // The header does not say where it is, but it was always gzip then.
    const [start = 0] = findSignature(file.bytes, `${GZIP_SIGNATURE}\x08`);
    return file.with(file.bytes.subarray(start));
  }
  const start = protectedModeStart(file) + file.u32(FIELD.payloadOffset);
  const payload = file.slice(start, file.u32(FIELD.payloadLength));
  // The unpacked size follows the stream, except in gzip, where it is part of it.
  return file.with(hasSignature(payload, 0, GZIP_SIGNATURE) ? payload : payload.subarray(0, -4));
}

/** Such as `4.9.0`, from a bzImage's header or a vmlinux's banner. */
export function releaseOf(file: BootFile): string | undefined {
  const starts = isBzImage(file)
    ? [SECTOR_SIZE + file.u16(FIELD.releasePointer)]
    : findSignature(file.bytes, BANNER).map((offset) => offset + BANNER.length);
  for (const start of starts) {
    const text = String.fromCharCode(...file.bytes.subarray(start, start + LONGEST_RELEASE));
    const release = /^\d+\.\d+[!-~]*/.exec(text);
    if (release) return release[0];
  }
  return undefined;
}

/** Linux is known by its banner. */
export function isVmlinux({ segments }: Program): boolean {
  return segments.some(({ bytes }) => !findSignature(bytes, BANNER).next().done);
}

/** A vmlinux has no setup header, so it gets the little of one that the kernel reads. */
export function fromVmlinux(program: Program): LinuxImage {
  const params = new Uint8Array(FIELD.initSize);
  viewOf(params).setUint16(FIELD.bootFlag, BOOT_FLAG, true);
  params.set(new TextEncoder().encode(SIGNATURE), FIELD.signature);
  viewOf(params).setUint16(FIELD.version, SINCE.cmdlineLimit, true);
  params[FIELD.loadFlags] = LOADED_HIGH;
  const header = params.subarray(FIELD.setupSectors);
  return { ...program, header, initrdLimit: OLD_INITRD_LIMIT, cmdlineLimit: CMDLINE_LIMIT };
}

/** The board has no screen, so a kernel that is told of no console would boot in silence. */
export function withSerialConsole(cmdline: string): string {
  const [forKernel] = cmdline.split(/(?:^|\s)--(?:\s|$)/);
  return /(^|\s)console=/.test(forKernel) ? cmdline : `console=ttyS0 ${cmdline}`.trimEnd();
}

export function encodeCmdline(image: LinuxImage, cmdline: string): Uint8Array {
  const cmdlineBytes = cString(cmdline);
  if (cmdlineBytes.length - 1 > image.cmdlineLimit) {
    throw new InputError(
      `the command line has ${cmdlineBytes.length - 1} bytes; ` +
        `this kernel takes at most ${image.cmdlineLimit}`,
    );
  }
  return cmdlineBytes;
}

export function placeLinux(
  layout: Layout,
  image: LinuxImage,
  cmdline: string,
  initrd: Uint8Array | undefined,
  vm: Pick<Machine, "random">,
): Entry {
  const cmdlineBytes = encodeCmdline(image, cmdline);
  layout.place(...image.segments);

  const params = new Uint8Array(PAGE_SIZE);
  const fields = viewOf(params);
  params.set(image.header, FIELD.setupSectors);
  params[FIELD.loaderType] = UNREGISTERED_LOADER;
  params[FIELD.e820Count] = layout.memoryMap.length;
  params.set(concat(layout.memoryMap), FIELD.e820Table);
  fields.setUint32(FIELD.extendedMemory, layout.kibibytes[1], true);
  // The kernel copies a whole buffer's worth from here, whatever the string's length.
  const padding = new Uint8Array(Math.max(0, CMDLINE_LIMIT + 1 - cmdlineBytes.length));
  fields.setUint32(FIELD.cmdline, layout.placeInfo(cmdlineBytes, padding), true);
  fields.setUint32(FIELD.initrdAddress, initrd ? placeInitrd(layout, image, initrd) : 0, true);
  fields.setUint32(FIELD.initrdSize, initrd?.length ?? 0, true);
  // Without a seed, the first program that wants random bytes waits while the kernel gathers some.
  if (fields.getUint16(FIELD.version, true) >= SINCE.setupData) {
    const lastOfList = words(0, 0, SETUP_RNG_SEED, SEED_BYTES);
    fields.setUint32(FIELD.setupData, layout.placeInfo(lastOfList, vm.random(SEED_BYTES)), true);
  }
  return { eip: image.entry, esi: layout.placeInfo(params), cs: BOOT_CS };
}

/** Where the memory ends that the kernel uses before it has read the memory map. */
function unpackedEnd(file: BootFile, packedSize: number): number {
  if (file.u16(FIELD.version) < SINCE.initSize) {
    return HIGH_MEMORY_START + OLD_UNPACK_RATIO * packedSize;
  }
  const preferred = Math.max(file.u32(FIELD.preferredAddress), HIGH_MEMORY_START);
  const alignment = file.u8(FIELD.relocatable) && file.u32(FIELD.alignment);
  return alignUp(preferred, alignment || 1) + file.u32(FIELD.initSize);
}

/** As high as it can go, out of the way of the kernel as it unpacks. */
function placeInitrd(layout: Layout, image: LinuxImage, initrd: Uint8Array): number {
  const room = image.initrdLimit + 1 - layout.end;
  if (initrd.length > room) {
    throw new InputError(
      `the initrd has ${formatSize(initrd.length)}; ` +
        `this kernel takes at most ${formatSize(Math.max(0, alignDown(room, MIB)))}`,
    );
  }
  const top = Math.min(layout.memory.size, image.initrdLimit + 1);
  const highest = alignDown(top - initrd.length, PAGE_SIZE);
  return layout.placeFrom(Math.max(highest, layout.end), initrd, PAGE_SIZE);
}
