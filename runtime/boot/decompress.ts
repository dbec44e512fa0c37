/** Unpacks a compressed file, found by its content. Each decoder is loaded on first use. */

import { ByteQueue } from "../byte-queue.ts";
import { hasSignature } from "../bytes.ts";
import { InputError } from "../errors.ts";
import { type BootFile, collect, firstLine, tooLarge } from "./file.ts";
import { zstdFrames } from "./zstd-frames.ts";

const XZ_OPTIONS_ERROR = "error code 6";

interface Format {
  readonly name: string;
  readonly signature: string;
  /** Throws a RangeError once the output passes `limit`. */
  readonly unpack?: (file: BootFile, limit: number) => Promise<Uint8Array>;
}

const FORMATS: readonly Format[] = [
  { name: "gzip", signature: "\x1f\x8b\x08", unpack: gunzip },
  { name: "zstd", signature: "\x28\xb5\x2f\xfd", unpack: unzstd },
  { name: "xz", signature: "\xfd7zXZ\0", unpack: unxz },
  { name: "bzip2", signature: "BZh", unpack: bunzip2 },
  { name: "lz4", signature: "\x04\x22\x4d\x18" },
  { name: "lz4", signature: "\x02\x21\x4c\x18" },
  { name: "lzma", signature: "\x5d\0\0" },
  { name: "lzop", signature: "\x89LZO" },
];

/** A file that is not compressed comes back as it is. */
export async function decompress(file: BootFile, limit: number): Promise<BootFile> {
  const format = FORMATS.find(({ signature }) => hasSignature(file.bytes, 0, signature));
  if (!format) return file;
  if (!format.unpack) {
    const known = FORMATS.filter(({ unpack }) => unpack).map(({ name }) => name).join(", ");
    throw file.error(`is compressed with ${format.name}; unpack it, or use one of ${known}`);
  }
  try {
    return file.with(await format.unpack(file, limit));
  } catch (error) {
    if (error instanceof InputError) throw error;
    if (error instanceof RangeError) throw file.error(`cannot be unpacked: ${error.message}`);
    throw file.error(
      `is truncated or damaged ${format.name} data (${firstLine(error)}); copy or build it again`,
    );
  }
}

async function gunzip({ bytes }: BootFile, limit: number): Promise<Uint8Array> {
  const { createGunzip } = await import("node:zlib");
  return await collect(createGunzip().end(bytes), limit);
}

async function unzstd(file: BootFile, limit: number): Promise<Uint8Array> {
  const { createZstdDecompress } = await import("node:zlib");
  async function* chunks(): AsyncGenerator<Uint8Array> {
    for (const frame of zstdFrames(file)) yield* createZstdDecompress().end(frame);
  }
  return await collect(chunks(), limit);
}

async function unxz(file: BootFile, limit: number): Promise<Uint8Array> {
  const { XzReadableStream } = (await import("xz-decompress")).default;
  const { withoutBranchFilter } = await import("./xz-branches.ts");
  const { stream = file.bytes, restore } = withoutBranchFilter(file.bytes) ?? {};
  try {
    const output = await collect(new XzReadableStream(ReadableStream.from([stream])), limit);
    return restore?.(output) ?? output;
  } catch (error) {
    if (!firstLine(error).endsWith(XZ_OPTIONS_ERROR)) throw error;
    throw file.error("uses an xz filter or check other than the default; unpack it with xz -d");
  } finally {
    // Or the library would keep its dictionary, tens of megabytes, for as long as the process lives.
    Object.assign(XzReadableStream, {
      _moduleInstance: undefined,
      _moduleInstancePromise: undefined,
    });
  }
}

async function bunzip2({ bytes }: BootFile, limit: number): Promise<Uint8Array> {
  const { default: bzip2 } = await import("seek-bzip");
  const output = new ByteQueue();
  const one = new Uint8Array(1);
  const writeByte = (byte: number): void => {
    if (output.length === limit) throw tooLarge(limit);
    one[0] = byte;
    output.push(one);
  };
  bzip2.decode(bytes, { writeByte }, true);
  return output.take();
}
