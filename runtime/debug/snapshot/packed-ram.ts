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

export class PackedRam {
  readonly #frames: Frame[] = [];

  /** Checks the frames that hold the `stored` pages. */
  constructor(reader: FrameReader, private readonly stored: Uint8Array) {
    let missing = 0;
    for (let number = 0; number < stored.length; number++) if (stored[number]) missing++;
    while (missing > 0) {
      const frame = reader.next(PAGES_PER_FRAME * PAGE_SIZE);
      const pages = frame.length / PAGE_SIZE;
      if (pages < 1 || !Number.isInteger(pages)) throw reader.damaged("it holds part of a page");
      this.#frames.push(frame);
      missing -= pages;
    }
  }

  /** In pages. */
  get length(): number {
    return this.stored.length;
  }

  writeTo(memory: Memory): void {
    const { stored } = this;
    let number = 0;
    for (const frame of this.#frames) {
      const content = frame.unpack();
      for (let done = 0; done < content.length && number < stored.length;) {
        while (number < stored.length && !stored[number]) number++;
        const first = number;
        const start = done;
        for (; stored[number] && done < content.length; number++) done += PAGE_SIZE;
        if (done > start) memory.write(first * PAGE_SIZE, content.subarray(start, done));
      }
      // Freed at once, its memory serves the next frame, and the host need not provide more.
      free(content);
    }
  }
}
