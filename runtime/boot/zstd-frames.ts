/**
 * Splits zstd data into frames (RFC 8878, section 3.1), because the host's decoder takes only the
 * first frame, and does not complain of half a one.
 */

import type { BootFile } from "./file.ts";

const MAGIC = 0xfd2fb528;
const SKIPPABLE_MAGIC = 0x184d2a50;
const SINGLE_SEGMENT = 1 << 5;
const HAS_CHECKSUM = 1 << 2;
const DICTIONARY_ID_SIZES = [0, 1, 2, 4];
const CONTENT_SIZE_SIZES = [0, 2, 4, 8];
const BLOCK_HEADER_SIZE = 3;
const LAST_BLOCK = 1;
const RUN_LENGTH_BLOCK = 1;

export function* zstdFrames(file: BootFile): Generator<Uint8Array> {
  // What trails the last frame is ignored: Linux's build appends the length there.
  for (let start = 0; start + 8 <= file.bytes.length || start === 0;) {
    const magic = file.u32(start);
    if ((magic & ~0xf) === SKIPPABLE_MAGIC) start += 8 + file.u32(start + 4);
    else if (magic === MAGIC) {
      const frame = file.slice(start, frameEnd(file, start + 4) - start);
      yield frame;
      start += frame.length;
    } else return;
  }
}

function frameEnd(file: BootFile, header: number): number {
  const descriptor = file.u8(header);
  const contentSize = CONTENT_SIZE_SIZES[descriptor >> 6];
  // A single segment has no window byte, but always gives its size.
  const sizes = descriptor & SINGLE_SEGMENT ? Math.max(contentSize, 1) : contentSize + 1;
  let at = header + 1 + DICTIONARY_ID_SIZES[descriptor & 3] + sizes;
  for (let last = false; !last;) {
    const block = file.u16(at) | file.u8(at + 2) << 16;
    last = (block & LAST_BLOCK) !== 0;
    at += BLOCK_HEADER_SIZE + ((block >> 1 & 3) === RUN_LENGTH_BLOCK ? 1 : block >> 3);
  }
  return descriptor & HAS_CHECKSUM ? at + 4 : at;
}
