/** What came from outside, in order, and where the guest was each time. */

import type { Position } from "../../journal.ts";
import { saved } from "../../saved.ts";

/** What an entry takes in memory, beside its data. */
const ENTRY_OVERHEAD = 300;

export interface Entry extends Position {
  /** Of the door, or of the question. */
  readonly name: string;
  /** The guest had been paused at this count, and resumed, before it came. */
  readonly afterPause?: boolean;
  /** In CBOR. */
  readonly data: Uint8Array;
}

export const ENTRY = saved.object({
  instructions: saved.count,
  time: saved.count,
  eip: saved.u32,
  atPoint: saved.flag,
  ecx: saved.optional(saved.u32),
  name: saved.text,
  afterPause: saved.optional(saved.flag),
  data: saved.bytes(),
});

/** Entries and a place among them. An entry keeps its number when earlier ones are dropped. */
export class Log {
  /** The number of the next entry to read or write. */
  cursor = 0;
  #entries: Entry[] = [];
  #first = 0;
  #bytes = 0;

  get bytes(): number {
    return this.#bytes;
  }

  get next(): Entry | undefined {
    return this.#entries[this.cursor - this.#first];
  }

  get last(): Entry | undefined {
    return this.#entries.at(-1);
  }

  /** Adds an entry at the end, and leaves the cursor after it. */
  append(entry: Entry): void {
    this.#entries.push(entry);
    this.#bytes += sizeOf(entry);
    this.skipToEnd();
  }

  skipToEnd(): void {
    this.cursor = this.#first + this.#entries.length;
  }

  dropBefore(number: number): void {
    for (const entry of this.#entries.splice(0, number - this.#first)) this.#bytes -= sizeOf(entry);
    this.#first = number;
  }

  dropFromCursor(): void {
    for (const entry of this.#entries.splice(this.cursor - this.#first)) {
      this.#bytes -= sizeOf(entry);
    }
  }
}

function sizeOf({ data }: Entry): number {
  return ENTRY_OVERHEAD + data.length;
}
