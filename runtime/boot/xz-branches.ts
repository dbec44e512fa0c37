/**
 * Kernels are packed with xz's x86 filter, which makes the targets of calls and jumps absolute so
 * that they repeat. Our xz decoder lacks it. So the stream is framed anew as if it had no filter,
 * and the filter is undone afterwards.
 */

import { crc32 } from "node:zlib";
import { concat, hasSignature, viewOf, words } from "../bytes.ts";
import { alignUp } from "../size.ts";

const MAGIC_BYTES = 6;
const HEADER_BYTES = 12;
const FOOTER_BYTES = 12;
const CRC_BYTES = 4;
const STREAM_FLAGS_CRC32 = "\0\x01";
const STREAM_FLAGS_NO_CHECK = Uint8Array.of(0, 0);
/** A 12-byte block header with no sizes and two filters: x86, then LZMA2 with one property. */
const FILTERED_BLOCK = "\x02\x01\x04\0\x21\x01";
const BLOCK_HEADER_BYTES = 12;
const ONE_BLOCK_INDEX = "\0\x01";

const CALL = 0xe8;
const JUMP = 0xe9;
const BRANCH_BYTES = 5;

/** A stream that any xz decoder takes, and what turns its output into the real content. */
export interface Unfiltered {
  readonly stream: Uint8Array;
  restore(output: Uint8Array): Uint8Array;
}

/** Undefined unless `bytes` is one block with the x86 filter and a CRC32, as Linux's are. */
export function withoutBranchFilter(bytes: Uint8Array): Unfiltered | undefined {
  const suits = hasSignature(bytes, MAGIC_BYTES, STREAM_FLAGS_CRC32) &&
    hasSignature(bytes, HEADER_BYTES, FILTERED_BLOCK);
  if (!suits) return undefined;
  const view = viewOf(bytes);
  const footer = bytes.length - FOOTER_BYTES;
  const index = footer - 4 * (view.getUint32(footer + CRC_BYTES, true) + 1);
  if (!hasSignature(bytes, index, ONE_BLOCK_INDEX)) return undefined;
  const [packedSize, unpackedSize] = readNumbers(bytes.subarray(index + ONE_BLOCK_INDEX.length));
  const dictionary = bytes[HEADER_BYTES + FILTERED_BLOCK.length];

  // The block's checksum is of the real content, so the new stream must go without one.
  const newIndex = sealed([0, 1, ...number(packedSize - CRC_BYTES), ...number(unpackedSize)]);
  const footerFields = concat([words(newIndex.length / 4 - 1), STREAM_FLAGS_NO_CHECK]);
  const stream = concat([
    bytes.subarray(0, MAGIC_BYTES),
    STREAM_FLAGS_NO_CHECK,
    words(crc32(STREAM_FLAGS_NO_CHECK)),
    sealed([0x02, 0x00, 0x21, 0x01, dictionary]),
    bytes.subarray(HEADER_BYTES + BLOCK_HEADER_BYTES, index - CRC_BYTES),
    newIndex,
    words(crc32(footerFields)),
    footerFields,
    bytes.subarray(-2),
  ]);
  return {
    stream,
    restore(output: Uint8Array): Uint8Array {
      makeBranchesRelative(output);
      if (crc32(output) !== view.getUint32(index - CRC_BYTES, true)) {
        throw new Error("bad checksum");
      }
      return output;
    },
  };
}

/** Pads to whole words, and appends the checksum. */
function sealed(fields: readonly number[]): Uint8Array {
  const padded = new Uint8Array(alignUp(fields.length, 4));
  padded.set(fields);
  return concat([padded, words(crc32(padded))]);
}

/** xz writes a number seven bits at a time, with the top bit set on all bytes but the last. */
function number(value: number): number[] {
  return value < 0x80 ? [value] : [value & 0x7f | 0x80, ...number(Math.floor(value / 0x80))];
}

function* readNumbers(bytes: Uint8Array): Generator<number> {
  let [value, weight] = [0, 1];
  for (const byte of bytes) {
    value += (byte & 0x7f) * weight;
    weight *= 0x80;
    if (byte & 0x80) continue;
    yield value;
    [value, weight] = [0, 1];
  }
}

/** Whether this could be the top byte of a short displacement. */
function isSignByte(byte: number): boolean {
  return byte === 0 || byte === 0xff;
}

function nextBranch(bytes: Uint8Array, at: number): number {
  while (at < bytes.length && bytes[at] !== CALL && bytes[at] !== JUMP) at++;
  return at;
}

/**
 * The filter converted each E8 or E9 whose displacement is short, unless it might itself lie in the
 * displacement of another such byte, up to three places back, that was left alone.
 */
function makeBranchesRelative(bytes: Uint8Array): void {
  const view = viewOf(bytes);
  let skipped: number[] = [];
  for (
    let at = nextBranch(bytes, 0);
    at <= bytes.length - BRANCH_BYTES;
    at = nextBranch(bytes, at + 1)
  ) {
    if (skipped.length > 0) skipped = skipped.filter((other) => at - other < 4);
    const doubtful = skipped.length > 1 || skipped.some((other) => isSignByte(bytes[other + 4]));
    if (doubtful || !isSignByte(bytes[at + 4])) {
      skipped.push(at);
      continue;
    }
    const next = at + BRANCH_BYTES;
    let displacement = view.getInt32(at + 1, true) - next;
    // The filter also kept the skipped branch from looking short afterwards, by flipping bits.
    for (const other of skipped) {
      const shift = 8 * (3 - (at - other));
      if (isSignByte(displacement >> shift & 0xff)) {
        displacement = (displacement ^ (1 << shift + 8) - 1) - next;
      }
    }
    view.setInt32(at + 1, displacement << 7 >> 7, true);
    at = next - 1;
  }
}
