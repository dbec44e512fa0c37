/** Things that only the C library can do with an image. A disk works without them. */

import { closeSync, fstatSync, openSync } from "node:fs";
import { type Libc, libcIfAllowed } from "../host/libc.ts";
import { addressOf } from "../host/library.ts";
import { QuickWriter } from "./quick-writer.ts";

/** For `fallocate`: FALLOC_FL_KEEP_SIZE and FALLOC_FL_PUNCH_HOLE. */
const PUNCH_HOLE = 1 | 2;
const RWF_NOWAIT = 8;

export function keyOf({ dev, ino }: { dev: number; ino: number | null }): string {
  return `${dev}:${ino}`;
}

export class NativeFile {
  readonly writer: QuickWriter;
  readonly #iovec = new BigUint64Array(2);

  private constructor(private readonly libc: Libc, private readonly descriptor: number) {
    this.writer = new QuickWriter(libc, descriptor);
  }

  /** Undefined without FFI, or if `path` no longer leads to the file that has `key`. */
  static open(path: string, writable: boolean, key: string): NativeFile | undefined {
    const libc = libcIfAllowed();
    if (!libc) return undefined;
    const descriptor = openSync(path, writable ? "r+" : "r");
    if (keyOf(fstatSync(descriptor)) === key) return new NativeFile(libc, descriptor);
    closeSync(descriptor);
  }

  /** Returns whether the host had all of it in its cache. It never waits for the host's disk. */
  readCached(position: number, bytes: Uint8Array): boolean {
    this.#iovec[0] = addressOf(bytes as Uint8Array<ArrayBuffer>);
    this.#iovec[1] = BigInt(bytes.length);
    return this.scatterCached(position, this.#iovec) === bytes.length;
  }

  /** The same, into an array of `struct iovec`. Returns how much was read. */
  scatterCached(position: number, iovecs: BigUint64Array<ArrayBuffer>): number {
    const count = iovecs.length / 2;
    return this.libc.preadv2(this.descriptor, iovecs, count, BigInt(position), RWF_NOWAIT);
  }

  /** Writes from an array of `struct iovec`, on this thread. Returns how much was written. */
  gather(position: number, iovecs: BigUint64Array<ArrayBuffer>): number {
    return this.libc.pwritev(this.descriptor, iovecs, iovecs.length / 2, BigInt(position));
  }

  /** Resolves to whether the host's file system could do it. */
  async punchHole(position: number, length: number): Promise<boolean> {
    const range = [BigInt(position), BigInt(length)] as const;
    return await this.libc.fallocate(this.descriptor, PUNCH_HOLE, ...range) === 0;
  }

  close(): void {
    closeSync(this.descriptor);
  }
}
