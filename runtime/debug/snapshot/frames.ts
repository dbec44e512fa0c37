/**
 * The container of snapshots and recordings: a header, and then compressed, checksummed frames.
 * docs/snapshots.md describes it. Every later release must read what this writes.
 */

import { constants, crc32, zstdCompressSync, zstdDecompressSync } from "node:zlib";
import type { BootFile } from "../../boot/file.ts";
import { concat, hasSignature, words } from "../../bytes.ts";
import { InputError } from "../../errors.ts";
import { formatSize, GIB } from "../../size.ts";

export type FileKind = "snapshot" | "recording";

export const MAGIC = "RINGSIDE";
const KIND_TAGS: Record<FileKind, string> = { snapshot: "SNAP", recording: "RCRD" };
const VERSION = 1;
const VERSION_OFFSET = 12;
const HEADER_SIZE = 16;
/** A checksum, the length as stored and the length when unpacked. */
const FRAME_HEADER_SIZE = 12;
const CHECKSUM_SIZE = 4;
export const LARGEST_FRAME = GIB;

/** Each checksum starts from the one before, so frames cannot be dropped or swapped unnoticed. */
export class FrameWriter {
  readonly header: Uint8Array;
  #checksum: number;

  constructor(kind: FileKind) {
    this.header = concat([new TextEncoder().encode(MAGIC + KIND_TAGS[kind]), words(VERSION)]);
    this.#checksum = crc32(this.header);
  }

  frame(content: Uint8Array): Uint8Array {
    if (content.length > LARGEST_FRAME) {
      throw new InputError(
        `the modules' state is over ${formatSize(LARGEST_FRAME)}, too much to save`,
      );
    }
    const packed = zstdCompressSync(content, {
      params: { [constants.ZSTD_c_compressionLevel]: 1 },
    });
    const lengths = words(packed.length, content.length);
    this.#checksum = crc32(packed, crc32(lengths, this.#checksum));
    return concat([words(this.#checksum), lengths, packed]);
  }
}

/** One whose checksum is right. */
export interface Frame {
  readonly length: number;
  /** Gives the content, in memory of its own. */
  unpack(): Uint8Array;
}

export class FrameReader {
  readonly #file: BootFile;
  #offset = HEADER_SIZE;
  #checksum: number;

  constructor(file: BootFile, kind: FileKind) {
    const { bytes } = file;
    const kinds = Object.keys(KIND_TAGS) as FileKind[];
    const found = kinds.find((other) => hasSignature(bytes, 0, MAGIC + KIND_TAGS[other]));
    if (!found) throw file.error(bytes.length ? `is not a Ringside ${kind}` : "is empty");
    if (found !== kind) {
      throw file.error(`is a ${found}; ${found === "snapshot" ? "restore" : "replay"} it instead`);
    }
    if (bytes.length < HEADER_SIZE) throw file.error("is damaged: it is truncated");
    const version = file.u32(VERSION_OFFSET);
    if (version > VERSION) {
      throw file.error(
        `has format version ${version}, newer than this release's ${VERSION}; upgrade`,
      );
    }
    this.#file = file;
    this.#checksum = crc32(bytes.subarray(0, HEADER_SIZE));
  }

  get isAtEnd(): boolean {
    return this.#offset === this.#file.bytes.length;
  }

  /** Whether all of another frame is there. */
  get hasFrame(): boolean {
    const { bytes } = this.#file;
    const content = this.#offset + FRAME_HEADER_SIZE;
    if (content > bytes.length) return false;
    const [, stored, length] = this.#file.words(this.#offset, 3);
    if (content + stored <= bytes.length) return true;
    // What unpacks whole was not cut short.
    if (length <= LARGEST_FRAME && unpack(bytes.subarray(content), length)?.length === length) {
      throw this.damaged(`the length at offset ${this.#offset} is wrong`);
    }
    return false;
  }

  /** The next frame, whose content may be at most `limit` bytes. */
  next(limit = LARGEST_FRAME): Frame {
    if (!this.hasFrame) throw this.damaged("it is truncated");
    const start = this.#offset;
    const [checksum, stored, length] = this.#file.words(start, 3);
    this.#offset += FRAME_HEADER_SIZE + stored;
    const covered = this.#file.bytes.subarray(start + CHECKSUM_SIZE, this.#offset);
    this.#checksum = crc32(covered, this.#checksum);
    if (this.#checksum !== checksum) throw this.damaged(`the checksum at offset ${start} is wrong`);
    const refusal = (): InputError => this.damaged(`the frame at offset ${start} does not unpack`);
    if (length > limit) throw refusal();
    return {
      length,
      unpack(): Uint8Array {
        const content = unpack(covered.subarray(covered.length - stored), length);
        if (content?.length !== length) throw refusal();
        return content;
      },
    };
  }

  damaged(how: string): InputError {
    return this.#file.error(`is damaged: ${how}`);
  }
}

function unpack(packed: Uint8Array, length: number): Uint8Array | undefined {
  try {
    // With room to spare, the output comes in one piece and is not copied.
    const chunkSize = length + constants.Z_MIN_CHUNK;
    const { buffer, byteOffset, byteLength } = zstdDecompressSync(packed, {
      chunkSize,
      maxOutputLength: chunkSize,
    });
    const content = new Uint8Array(buffer, byteOffset, byteLength);
    // A small result may lie in a pool that others share.
    return buffer.byteLength === chunkSize ? content : content.slice();
  } catch {
    return undefined;
  }
}
