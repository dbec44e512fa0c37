/** RAM at one moment. A page of zeros takes no room, and images share the pages they agree on. */

import { Buffer } from "node:buffer";
import { ramView } from "../../bytes.ts";
import type { Memory } from "../../machine.ts";
import { PAGE_SIZE } from "../../size.ts";

/** By page number; undefined stands for zeros. The pages are never written. */
export type RamImage = readonly (Uint8Array | undefined)[];

const ZEROS = new Uint8Array(PAGE_SIZE);

export function captureRam(memory: Memory, previous: RamImage = []): RamImage {
  return Array.from({ length: memory.limit / PAGE_SIZE }, (_, number) => {
    const page = livePage(memory, number);
    const earlier = previous[number];
    if (earlier && isSame(page, earlier)) return earlier;
    return isSame(page, ZEROS) ? undefined : page.slice();
  });
}

/** For a machine that has run. It writes only what differs, so the rest keeps its compiled code. */
export function rewindRam(memory: Memory, image: RamImage): void {
  for (const [number, page = ZEROS] of image.entries()) {
    if (!isSame(livePage(memory, number), page)) memory.write(number * PAGE_SIZE, page);
  }
}

/** The room that `image` takes beyond what it shares with `other`. */
export function extraBytes(image: RamImage, other: RamImage): number {
  let pages = 0;
  for (let number = 0; number < image.length; number++) {
    if (image[number] && image[number] !== other[number]) pages++;
  }
  return pages * PAGE_SIZE;
}

function livePage(memory: Memory, number: number): Uint8Array {
  return ramView(memory, number * PAGE_SIZE, PAGE_SIZE);
}

function isSame(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}
