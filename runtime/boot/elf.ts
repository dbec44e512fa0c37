/** Reads 32-bit x86 ELF files. */

import { hasSignature } from "../bytes.ts";
import { hex } from "../format.ts";
import { alignUp } from "../size.ts";
import type { BootFile } from "./file.ts";
import { isFirmware, type Segment } from "./layout.ts";

/** Offsets in the file header. */
const CLASS = 4, ENCODING = 5, TYPE = 16, MACHINE = 18, ENTRY = 24;
const PROGRAM_TABLE = 28, PROGRAM_ENTRY_SIZE = 42, PROGRAM_COUNT = 44;
const SECTION_TABLE = 32, SECTION_ENTRY_SIZE = 46, SECTION_COUNT = 48, SECTION_NAMES = 50;

const CLASS_32 = 1, BIG_ENDIAN = 2, ET_EXEC = 2, ET_DYN = 3, EM_386 = 3;
const PT_LOAD = 1, PT_INTERP = 3, PT_NOTE = 4, PF_R = 4;
const NOTE_HEADER_SIZE = 12;
const MAX_SEGMENTS = 256;

const MACHINES: Record<number, string> = {
  2: "SPARC",
  3: "x86",
  8: "MIPS",
  20: "PowerPC",
  21: "PowerPC",
  22: "s390",
  40: "ARM",
  43: "SPARC",
  62: "x86-64",
  183: "ARM64 (AArch64)",
  243: "RISC-V",
  258: "LoongArch",
};

export const WANTED_KERNEL = "give a 32-bit x86 (i386) kernel: bzImage, ELF or Multiboot";

/** What to load, and the physical address at which to start. */
export interface Program {
  readonly segments: readonly Segment[];
  readonly entry: number;
}

export interface SectionTable {
  readonly bytes: Uint8Array;
  readonly count: number;
  readonly entrySize: number;
  /** The index of the section that holds the sections' names. */
  readonly names: number;
}

interface ProgramHeader {
  type: number;
  offset: number;
  virtual: number;
  physical: number;
  fileSize: number;
  size: number;
  flags: number;
}

export function isElf(file: BootFile): boolean {
  return hasSignature(file.bytes, 0, "\x7fELF");
}

export function readProgram(file: BootFile, memorySize: number): Program {
  const headers = programHeaders(file);
  if (headers.some(({ type }) => type === PT_INTERP)) {
    throw file.error(`is a dynamically linked program, not a kernel; ${WANTED_KERNEL}`);
  }
  const loaded = headers.filter((header) =>
    header.type === PT_LOAD && header.size > 0 && !isStray(header, headers, memorySize)
  );
  if (loaded.length === 0) throw file.error(`is an ELF file with nothing to load; link it again`);
  const segments = loaded.map(({ physical, offset, fileSize, size }) => ({
    address: physical,
    bytes: fileSize > 0 ? file.slice(offset, fileSize) : new Uint8Array(),
    size: Math.max(size, fileSize),
  }));
  // A higher-half kernel may name its entry by virtual address, though paging is off.
  const entry = file.u32(ENTRY);
  const home = loaded.find(({ virtual, size }) => entry >= virtual && entry < virtual + size);
  return { segments, entry: home ? entry - home.virtual + home.physical : entry };
}

/** Refuses an entry point that lies in nothing that was loaded. */
export function checkEntry(file: BootFile, { segments, entry }: Program): void {
  if (segments.some(({ address, size }) => entry >= address && entry < address + size)) return;
  throw file.error(`starts at ${hex(entry)}, where it loads nothing; link it with an entry point`);
}

/** The offset of a note's content, if the file has that note. */
export function findNote(file: BootFile, owner: string, wanted: number): number | undefined {
  for (const { type, offset, fileSize } of programHeaders(file)) {
    if (type !== PT_NOTE) continue;
    for (let note = offset; note + NOTE_HEADER_SIZE <= offset + fileSize;) {
      const [nameSize, contentSize, noteType] = file.words(note, 3);
      const name = note + NOTE_HEADER_SIZE;
      const content = name + alignUp(nameSize, 4);
      if (noteType === wanted && hasSignature(file.bytes, name, owner)) return content;
      note = content + alignUp(contentSize, 4);
    }
  }
  return undefined;
}

export function readSectionTable(file: BootFile): SectionTable {
  const count = file.u16(SECTION_COUNT);
  const entrySize = file.u16(SECTION_ENTRY_SIZE);
  const bytes = new Uint8Array(file.slice(file.u32(SECTION_TABLE), count * entrySize));
  return { bytes, count, entrySize, names: file.u16(SECTION_NAMES) };
}

function programHeaders(file: BootFile): ProgramHeader[] {
  checkIdentity(file);
  const length = file.u16(PROGRAM_COUNT);
  if (length > MAX_SEGMENTS) {
    throw file.error(`has ${length} ELF segments; a kernel may have at most ${MAX_SEGMENTS}`);
  }
  return Array.from({ length }, (_, index) => {
    const at = file.u32(PROGRAM_TABLE) + index * file.u16(PROGRAM_ENTRY_SIZE);
    const [type, offset, virtual, physical, fileSize, size, flags] = file.words(at, 7);
    return { type, offset, virtual, physical, fileSize, size, flags };
  });
}

function checkIdentity(file: BootFile): void {
  const bigEndian = file.u8(ENCODING) === BIG_ENDIAN;
  const machine = bigEndian ? file.u8(MACHINE) << 8 | file.u8(MACHINE + 1) : file.u16(MACHINE);
  const bits = file.u8(CLASS) === CLASS_32 ? 32 : 64;
  if (bits !== 32 || machine !== EM_386 || bigEndian) {
    const name = MACHINES[machine] ?? `machine type ${machine}`;
    throw file.error(`is a ${bits}-bit ELF file for ${name}; ${WANTED_KERNEL}`);
  }
  if (file.u16(TYPE) !== ET_EXEC && file.u16(TYPE) !== ET_DYN) {
    throw file.error("is an ELF object or core file, not an executable; link it first");
  }
}

/** `ld -Ttext` leaves the file's headers and notes in a segment apart, where nobody chose. */
function isStray(segment: ProgramHeader, all: ProgramHeader[], memorySize: number): boolean {
  const { offset, flags, physical, size } = segment;
  const isNotes = all.some((other) => other.type === PT_NOTE && other.offset === offset);
  const misplaced = physical + size > memorySize || isFirmware(physical, size);
  return (offset === 0 || isNotes) && flags === PF_R && misplaced;
}
