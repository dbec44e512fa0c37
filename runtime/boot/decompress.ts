/** Unpacks a compressed file, found by its content. Each decoder is loaded on first use. */

import { ByteQueue } from "../byte-queue.ts";
import { hasSignature } from "../bytes.ts";
import { type BootFile, collect, firstLine, tooLarge } from "./file.ts";

interface Format {
  readonly name: string;
  readonly signature: string;
  /** Throws a RangeError once the output passes `limit`. */
  readonly unpack?: (bytes: Uint8Array, limit: number) => Promise<Uint8Array>;
}

const FORMATS: readonly Format[] = [
  { name: "gzip", signature: "\x1f\x8b\x08", unpack: withZlib("createGunzip") },
  { name: "zstd", signature: "\x28\xb5\x2f\xfd", unpack: withZlib("createZstdDecompress") },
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
    return file.with(await format.unpack(file.bytes, limit));
  } catch (error) {
    if (error instanceof RangeError) throw file.error(`cannot be unpacked: ${error.message}`);
    throw file.error(
      `is truncated or damaged ${format.name} data (${firstLine(error)}); copy or build it again`,
    );
  }
}

function withZlib(decoder: "createGunzip" | "createZstdDecompress"): Format["unpack"] {
  return async (bytes, limit) => {
    const zlib = await import("node:zlib");
    return await collect(zlib[decoder]().end(bytes), limit);
  };
}

async function unxz(bytes: Uint8Array, limit: number): Promise<Uint8Array> {
  const { XzReadableStream } = (await import("xz-decompress")).default;
  return await collect(new XzReadableStream(ReadableStream.from([bytes])), limit);
}

async function bunzip2(bytes: Uint8Array, limit: number): Promise<Uint8Array> {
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
