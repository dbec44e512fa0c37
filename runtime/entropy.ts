/** Random bytes: the host's, or a stream that a seed fixes. */

import { saved } from "./saved.ts";

/** The most that `getRandomValues` gives at once. */
const HOST_CHUNK = 0x10000;
const WORD = 2 ** 32;

const STATE = saved.optional(saved.object({ seed: saved.count, drawn: saved.count }));

export class Entropy {
  /** `drawn` counts 32-bit words. */
  #stream: { seed: number; drawn: number } | undefined;

  seed(seed: number): void {
    // Word 0 is zero whatever the seed.
    this.#stream = { seed, drawn: 1 };
  }

  draw(length: number): Uint8Array {
    const stream = this.#stream;
    const words = new Uint32Array(Math.ceil(length / 4));
    const bytes = new Uint8Array(words.buffer, 0, length);
    if (stream) words.forEach((_, index) => words[index] = wordAt(stream.seed, stream.drawn++));
    else {
      for (let at = 0; at < length; at += HOST_CHUNK) {
        crypto.getRandomValues(bytes.subarray(at, at + HOST_CHUNK));
      }
    }
    return bytes;
  }

  save(): unknown {
    return this.#stream && { ...this.#stream };
  }

  restore(state: unknown): void {
    this.#stream = STATE(state, "the entropy");
  }
}

/** Well mixed, and no secret: whoever knows the seed knows the stream. */
function wordAt(seed: number, index: number): number {
  const key = mix(mix(Math.floor(seed / WORD) + 1) ^ seed);
  return mix(mix(key + index) ^ mix(key ^ Math.floor(index / WORD)));
}

/** Each bit of the result depends on each bit of `word`. The constants are MurmurHash3's. */
function mix(word: number): number {
  word = Math.imul(word ^ word >>> 16, 0x85ebca6b);
  word = Math.imul(word ^ word >>> 13, 0xc2b2ae35);
  return (word ^ word >>> 16) >>> 0;
}
