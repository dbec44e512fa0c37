/** Frames in a stream of bytes, as QEMU sends them: each after its length, in 32 big-endian bits. */

import { KIB } from "../../../runtime/size.ts";
import { Slab } from "../../host/slab.ts";
import { LARGEST_FRAME, read32, write32 } from "../ethernet.ts";
import { wireFrames } from "../offload.ts";
import type { Packet } from "../packet.ts";

const LENGTH_SIZE = 4;
/** It holds the largest frame several times over. */
const CHUNK_SIZE = 256 * KIB;

/** Builds frames where they will be sent from. */
export class FrameEncoder {
  /** The bytes that have yet to be `sent`. */
  length = 0;
  /** The first is being sent from `#start` on, and the last is being filled. */
  readonly #chunks = [{ bytes: new Uint8Array(CHUNK_SIZE), end: 0 }];
  #start = 0;

  add(packet: Packet): void {
    wireFrames(packet, this.#allocate);
  }

  /** The oldest bytes. They stay as they are until they have been `sent`. */
  peek(): Uint8Array {
    const { bytes, end } = this.#chunks[0];
    return bytes.subarray(this.#start, end);
  }

  sent(count: number): void {
    this.length -= count;
    this.#start += count;
    if (this.#start < this.#chunks[0].end) return;
    this.#start = this.#chunks[0].end = 0;
    if (this.#chunks.length > 1) this.#chunks.shift();
  }

  readonly #allocate = (length: number): Uint8Array => {
    const size = LENGTH_SIZE + length;
    if (this.#chunks.at(-1)!.end + size > CHUNK_SIZE) {
      this.#chunks.push({ bytes: new Uint8Array(CHUNK_SIZE), end: 0 });
    }
    const chunk = this.#chunks.at(-1)!;
    write32(chunk.bytes, chunk.end, length);
    chunk.end += size;
    this.length += size;
    return chunk.bytes.subarray(chunk.end - length, chunk.end);
  };
}

export class FrameDecoder {
  readonly #bytes = new Uint8Array(CHUNK_SIZE);
  readonly #slab = new Slab();
  #end = 0;

  /** Where the stream's next bytes go. */
  get room(): Uint8Array {
    return this.#bytes.subarray(this.#end);
  }

  /**
   * `count` bytes have come into `room`. Returns false if the peer speaks something else, so that
   * there is no finding the next frame.
   */
  decode(count: number, deliver: (frame: Uint8Array) => void): boolean {
    const bytes = this.#bytes;
    const end = this.#end + count;
    let at = 0;
    while (at + LENGTH_SIZE <= end) {
      const length = read32(bytes, at);
      const next = at + LENGTH_SIZE + length;
      if (length > LARGEST_FRAME) return false;
      if (next > end) break;
      const frame = this.#slab.take(length);
      frame.set(bytes.subarray(next - length, next));
      deliver(frame);
      at = next;
    }
    bytes.copyWithin(0, at, end);
    this.#end = end - at;
    return true;
  }
}
