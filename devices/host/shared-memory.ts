/** Memory that two processes map at once. */

import { cString, viewOf } from "../../runtime/bytes.ts";
import { InputError } from "../../runtime/errors.ts";
import { check, libc } from "./libc.ts";
import { addressOf, bytesAt } from "./library.ts";

const MFD_CLOEXEC = 1;
const MFD_ALLOW_SEALING = 2;
const F_ADD_SEALS = 1033;
/** No more seals, no shrinking, no growing. */
const FIXED_SIZE = 7;
const READ_AND_WRITE = 3;
const MAP_SHARED = 1;
const MAP_FIXED = 0x10;
const AT_EMPTY_PATH = 0x1000;
const STATX = { WANTED: 0x200, SIZE: 40, LENGTH: 256 };

export interface Mapping {
  /** Using these after `unmap` would end the process. */
  readonly bytes: Uint8Array<ArrayBuffer>;
  /** Where they lie in this process. */
  readonly address: number;
  unmap(): void;
}

/** Its size is sealed, or the other process could cut it short and so crash this one. */
export function newMemoryFile(name: string, size: number): number {
  const c = libc();
  const fd = check(c.memfd_create(cString(name), MFD_CLOEXEC | MFD_ALLOW_SEALING), "make a memfd");
  try {
    check(c.ftruncate(fd, BigInt(size)), `make a memfd of ${size} bytes`);
    check(c.fcntl(fd, F_ADD_SEALS, FIXED_SIZE), "seal a memfd");
    return fd;
  } catch (error) {
    c.close(fd);
    throw error;
  }
}

function mmap(address: bigint, length: number, fd: number): bigint {
  const flags = MAP_SHARED | (address ? MAP_FIXED : 0);
  const result = libc().mmap(address, BigInt(length), READ_AND_WRITE, flags, fd, 0n);
  check(Number(result), `map ${length} bytes`);
  return result;
}

/** The mapping outlives the descriptor. */
export function mapFile(fd: number, offset: number, length: number): Mapping {
  const facts = new Uint8Array(STATX.LENGTH);
  check(libc().statx(fd, cString(""), AT_EMPTY_PATH, STATX.WANTED, facts), "find a file's size");
  const size = Number(viewOf(facts).getBigUint64(STATX.SIZE, true));
  const end = offset + length;
  if (end > size) throw new InputError(`a region ends at ${end}, in a file of ${size} bytes`);
  // Only the start of a file is sure to be aligned to its pages, which may be huge ones.
  const address = mmap(0n, end, fd);
  return {
    bytes: bytesAt(Deno.UnsafePointer.create(address + BigInt(offset)), length),
    address: Number(address) + offset,
    unmap: () => void libc().munmap(address, BigInt(end)),
  };
}

/** Puts a file in the place of whole pages that are in use. It goes when they are freed. */
export function mapFileOver(fd: number, pages: Uint8Array<ArrayBuffer>): void {
  mmap(addressOf(pages), pages.length, fd);
}
