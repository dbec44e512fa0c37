// Ways to rearrange the lanes of vectors.

import type { V128 } from "../wasm/value.ts";
import { shuffle, VECTOR_BYTES, zeroVector } from "../wasm/vector.ts";

/** `into`, with its low 4, 8 or 16 bytes replaced by those of `low`. */
export function mergeLow(bytes: number, into: V128, low: V128): V128 {
  if (bytes === VECTOR_BYTES) return low;
  return shuffle(bytes, low, into, (lane) => lane === 0 ? 0 : lane + VECTOR_BYTES / bytes);
}

export function keepLow(bytes: number, value: V128): V128 {
  return mergeLow(bytes, zeroVector(), value);
}

/** Copies of the low 4, 8 or 16 bytes. */
export function spreadLow(bytes: number, value: V128): V128 {
  return bytes === VECTOR_BYTES ? value : shuffle(bytes, value, value, () => 0);
}

/** Lanes of `width` bytes from `a` and `b` in turn, starting `from` bytes in. */
export function interleave(width: number, a: V128, b: V128, from = 0): V128 {
  return shuffle(width, a, b, (lane) => (from + (lane & 1) * VECTOR_BYTES) / width + (lane >> 1));
}

/** The two-bit field of an immediate that picks for `lane`. */
export function picked(selector: number, lane: number): number {
  return selector >> 2 * lane & 3;
}
