/** RAM as it lies in a file. It is unpacked a frame at a time, straight into a machine. */

import { concat, free } from "../../bytes.ts";
import type { Memory } from "../../machine.ts";
import { PAGE_SIZE } from "../../size.ts";
import type { Frame, FrameReader, FrameWriter } from "./frames.ts";
import type { RamImage } from "./ram-image.ts";

const PAGES_PER_FRAME = 256;

/** A byte for each page: 1 if it is in the file, and 0 if it is all zeros. */
export function storedPages(ram: RamImage): Uint8Array {
  return Uint8Array.from(ram, (page) => page ? 1 : 0);
}

export function* ramFrames(writer: FrameWriter, ram: RamImage): Generator<Uint8Array> {
  const pages = ram.filter((page) => page !== undefined);
  for (let first = 0; first < pages.length; first += PAGES_PER_FRAME) {
    yield writer.frame(concat(pages.slice(first, first + PAGES_PER_FRAME)));
  }
}

/** Neighbouring pages that are all in the file. In bytes. */
interface Stretch {
  readonly start: number;
  readonly end: number;
}

function stretchesOf(stored: Uint8Array): Stretch[] {
  const stretches: Stretch[] = [];
  for (let first, next = 0; (first = stored.indexOf(1, next)) >= 0;) {
    next = stored.indexOf(0, first);
    if (next < 0) next = stored.length;
    stretches.push({ start: first * PAGE_SIZE, end: next * PAGE_SIZE });
  }
  return stretches;
}

export class PackedRam {
  /** In pages. */
  readonly length: number;
  readonly #stretches: readonly Stretch[];
  readonly #frames: Frame[] = [];

  /** Checks the frames that hold the `stored` pages. */
  constructor(reader: FrameReader, stored: Uint8Array) {
    this.length = stored.length;
    this.#stretches = stretchesOf(stored);
    let missing = this.#stretches.reduce((sum, { start, end }) => sum + end - start, 0);
    while (missing > 0) {
      const frame = reader.next(PAGES_PER_FRAME * PAGE_SIZE);
      if (frame.length === 0 || frame.length % PAGE_SIZE !== 0) {
        throw reader.damaged("it holds part of a page");
      }
      this.#frames.push(frame);
      missing -= frame.length;
    }
  }

  writeTo(memory: Memory): void {
    const frames = this.#frames.values();
    let unwritten: Uint8Array = new Uint8Array(0);
    for (const { start, end } of this.#stretches) {
      for (let address = start; address < end;) {
        if (unwritten.length === 0) {
          // Freed at once, its memory serves the next frame, and the host need not provide more.
          free(unwritten);
          unwritten = frames.next().value!.unpack();
        }
        const part = unwritten.subarray(0, end - address);
        memory.write(address, part);
        address += part.length;
        unwritten = unwritten.subarray(part.length);
      }
    }
  }
}
