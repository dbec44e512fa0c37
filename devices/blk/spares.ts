import { KIB } from "../../runtime/size.ts";
import { CHUNK_SIZE } from "./storage.ts";

/** Smaller arrays are cheap to make. */
const SMALLEST = 64 * KIB;
const MOST_KEPT = 8;

/** Arrays for transfers, used over and over: a large new one costs more than the copy into it. */
export class Spares {
  readonly #free: ArrayBufferLike[] = [];

  /** Undefined for a short transfer. The array holds whatever it held before. */
  take(length: number): Uint8Array | undefined {
    if (length < SMALLEST) return undefined;
    return new Uint8Array(this.#free.pop() ?? new ArrayBuffer(CHUNK_SIZE), 0, length);
  }

  giveBack(spare: Uint8Array | undefined): void {
    if (spare && this.#free.length < MOST_KEPT) this.#free.push(spare.buffer);
  }
}
