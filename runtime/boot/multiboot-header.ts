/** What the two versions of Multiboot share. */

import { hex } from "../format.ts";
import { isElf, type Program, readProgram } from "./elf.ts";
import type { BootFile } from "./file.ts";

/** How to find one version's header. */
export interface HeaderFormat {
  readonly magic: number;
  /** The header lies within this many bytes of the file's start. */
  readonly searchLimit: number;
  /** How many words, from the magic number on, sum to zero. */
  readonly summedWords: number;
}

/** Where a kernel that is not ELF goes: the "a.out kludge". */
export interface LoadAddresses {
  readonly header: number;
  readonly start: number;
  /** Zero for the whole file. */
  readonly end: number;
  /** Zero if there is no bss. */
  readonly bssEnd: number;
}

/** The offset of each magic number, and whether its checksum holds. */
export function findHeaders(
  file: BootFile,
  format: HeaderFormat,
): { offset: number; valid: boolean }[] {
  const found = [];
  const last = Math.min(file.bytes.length, format.searchLimit) - 4 * format.summedWords;
  // Version 2 asks for 8-byte alignment, but a header that misses it is still meant as one.
  for (let offset = 0; offset <= last; offset += 4) {
    if (file.u32(offset) !== format.magic) continue;
    const sum = file.words(offset, format.summedWords).reduce((a, b) => a + b);
    found.push({ offset, valid: sum >>> 0 === 0 });
  }
  return found;
}

export function readElfProgram(file: BootFile, memorySize: number): Program {
  if (isElf(file)) return readProgram(file, memorySize);
  throw file.error("is not ELF and its Multiboot header has no load address; give it either");
}

export function readFlatProgram(
  file: BootFile,
  headerOffset: number,
  addresses: LoadAddresses,
  entry: number,
): Program {
  const { header, start, end, bssEnd } = addresses;
  const offset = headerOffset - (header - start);
  const length = end === 0 ? file.bytes.length - offset : end - start;
  if (header < start || offset < 0 || length < 0 || (bssEnd !== 0 && bssEnd < start + length)) {
    const found = [start, header, end, bssEnd].map((address) => hex(address)).join(", ");
    throw file.error(
      `has Multiboot addresses that do not fit it (${found}); ` +
        "load_addr, header_addr, load_end_addr and bss_end_addr must ascend",
    );
  }
  const size = Math.max(length, bssEnd - start);
  return { segments: [{ address: start, bytes: file.slice(offset, length), size }], entry };
}
