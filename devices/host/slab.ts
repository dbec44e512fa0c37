/** Room for frames, cut from larger arrays: an array for each would cost more than the copy. */

import { KIB } from "../../runtime/size.ts";

const SLAB_SIZE = 16 * KIB;
/** A frame keeps its whole slab alive, which a short one is not worth. */
const SHORTEST = KIB;

export class Slab {
  #buffer = new ArrayBuffer(0);
  #taken = 0;

  take(length: number): Uint8Array<ArrayBuffer> {
    if (length < SHORTEST || length > SLAB_SIZE) return new Uint8Array(length);
    if (this.#taken + length > this.#buffer.byteLength) {
      this.#buffer = new ArrayBuffer(SLAB_SIZE);
      this.#taken = 0;
    }
    this.#taken += length;
    return new Uint8Array(this.#buffer, this.#taken - length, length);
  }
}
