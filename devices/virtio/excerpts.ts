/** Keeps the first bytes of a queue's last used chains, in room that goes round and round. */

import type { Run } from "./buffers.ts";
import { EXCERPT, HISTORY } from "./queue-state.ts";

/** A request and an answer for each chain in the history. */
const SLOTS = 2 * HISTORY;

export class Excerpts {
  readonly #room = new ArrayBuffer(SLOTS * EXCERPT);
  /** Chains tend to be alike, so even a slot's view can mostly be used again. */
  readonly #views: Uint8Array[] = [];
  #slot = 0;

  /** Up to `length` bytes. Two calls for each chain write over those of the one that has left. */
  copy(run: Run, length: number): Uint8Array {
    return run.read(0, Math.min(length, EXCERPT), this.#allocate);
  }

  readonly #allocate = (length: number): Uint8Array => {
    const slot = this.#slot;
    this.#slot = (slot + 1) % SLOTS;
    if (this.#views[slot]?.length === length) return this.#views[slot];
    return this.#views[slot] = new Uint8Array(this.#room, slot * EXCERPT, length);
  };
}
