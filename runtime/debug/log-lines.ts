/** Splits the guest's output into the lines of Linux's log. */

import { saved } from "../saved.ts";

const LONGEST_LINE = 2048;
const NEWLINE = 0x0a;
/** A line starts with an optional level, time and caller. */
const PREFIX = /^(?:<\d+>)?(?:\[[^\]]*\] ?)*/;
const decoder = new TextDecoder();

export class LogLines {
  #line: number[] = [];

  /** The lines that `bytes` completes, without their prefixes. */
  *take(bytes: Uint8Array): Generator<string> {
    for (const byte of bytes) {
      if (byte === NEWLINE) {
        yield decoder.decode(Uint8Array.from(this.#line.splice(0))).replace(PREFIX, "").trimEnd();
      } else if (this.#line.length < LONGEST_LINE) this.#line.push(byte);
    }
  }

  /** Forgets what has come of the next line. */
  dropLine(): void {
    this.#line.length = 0;
  }

  save(): Uint8Array {
    return Uint8Array.from(this.#line);
  }

  restore(state: unknown): void {
    this.#line = [...saved.bytes(0, LONGEST_LINE)(state, "line")];
  }
}
