/** The pages that a guest has given up, and their way back to the host. */

import { Buffer } from "node:buffer";
import { ramView } from "../../runtime/bytes.ts";
import type { Memory } from "../../runtime/machine.ts";
import { PAGE_SIZE } from "../../runtime/size.ts";
import { libcIfAllowed } from "../host/libc.ts";

const MADV_DONTNEED = 4;
const BLANK_PAGE = new Uint8Array(PAGE_SIZE);

export class PageSet {
  /** A bit for each page of RAM. */
  readonly bits: Uint8Array;

  constructor(readonly capacity: number) {
    this.bits = new Uint8Array(Math.ceil(capacity / 8));
  }

  get size(): number {
    let size = 0;
    for (let byte of this.bits) for (; byte; byte &= byte - 1) size++;
    return size;
  }

  /** Returns whether that was a change. */
  put(page: number, inside: boolean): boolean {
    if (Boolean(this.bits[page >> 3] >> (page & 7) & 1) === inside) return false;
    this.bits[page >> 3] ^= 1 << (page & 7);
    return true;
  }
}

export function isBlank(memory: Memory, page: number): boolean {
  return Buffer.compare(ramView(memory, page * PAGE_SIZE, PAGE_SIZE), BLANK_PAGE) === 0;
}

/**
 * Lets the host have the pages, if FFI is allowed. They read as zeros afterwards either way, so
 * that a run does not depend on its permissions.
 */
export function release(memory: Memory, pages: readonly number[]): void {
  const sorted = pages.toSorted((a, b) => a - b);
  for (const page of sorted) {
    // Writing tells the CPU that the page's code is gone, but would make an untouched page real.
    if (!isBlank(memory, page)) memory.write(page * PAGE_SIZE, BLANK_PAGE);
  }
  const libc = libcIfAllowed();
  // With the larger pages of other hosts, the advice would take the neighbours along.
  if (!libc || libc.getpagesize() !== PAGE_SIZE) return;
  for (let first = 0, next = 1; first < sorted.length; first = next++) {
    while (sorted[next] === sorted[next - 1] + 1) next++;
    const run = ramView(memory, sorted[first] * PAGE_SIZE, (next - first) * PAGE_SIZE);
    libc.madvise(Deno.UnsafePointer.of(run), BigInt(run.length), MADV_DONTNEED);
  }
}
