/** Where a disk's bytes live. Storage in memory answers at once, and the rest with a promise. */

import { Buffer } from "node:buffer";
import { MIB } from "../../runtime/size.ts";

export const SECTOR_SIZE = 512;
/** However much a guest asks for, storage is asked for at most this much in one read or write. */
export const CHUNK_SIZE = 2 * MIB;

export type Done = void | Promise<void>;

/**
 * Storage for `blk`. Positions and lengths are in bytes, and whole sectors. Several calls may be
 * under way at once. What one throws reaches the guest as an I/O error.
 */
export interface BlockStorage {
  /** In bytes. The disk ends with the sector that holds the last of them. */
  readonly size: number;
  /** Fills `bytes`, which come zeroed. */
  read(position: number, bytes: Uint8Array): void | Promise<void>;
  /** Without it, the disk is read-only. */
  write?(position: number, bytes: Uint8Array): void | Promise<void>;
  /** Makes the finished writes durable. */
  flush?(): void | Promise<void>;
  /** The guest no longer cares what this range holds. */
  discard?(position: number, length: number): void | Promise<void>;
  /** Without it, zeros are written. With `unmap`, the space may be freed. */
  zero?(position: number, length: number, unmap: boolean): void | Promise<void>;
  /** Afterwards `size` is the new one, and what was added reads as zeros. */
  resize?(size: number): void | Promise<void>;
  /** Text that changes when the content does. Without it, a snapshot hashes the whole disk. */
  fingerprint?(): string | Promise<string>;
  /** The machine has stopped. */
  close?(): void | Promise<void>;
}

/** A run of a disk's content, as a snapshot keeps it. Without `bytes`, it is zeros. */
export interface Extent {
  readonly position: number;
  readonly length: number;
  readonly bytes: Uint8Array | undefined;
}

/** Storage whose writes stay in this process, so that a snapshot has to hold them. */
export interface VolatileStorage extends BlockStorage {
  write(position: number, bytes: Uint8Array): Done;
  extents(): Extent[];
}

/** Goes on at once if the work is done already. */
export function after(work: Done, next: () => Done): Done {
  return work instanceof Promise ? work.then(next) : next();
}

/** Waits for all of the work even if some fails, so that none is left running. */
export function all(work: readonly Done[]): Done {
  if (!work.some((part) => part instanceof Promise)) return;
  return Promise.allSettled(work).then((results) => {
    for (const result of results) if (result.status === "rejected") throw result.reason;
  });
}

/** Does a long job in pieces, one after another. Only a short one can be done at once. */
export function inChunks(length: number, step: (offset: number, length: number) => Done): Done {
  if (length <= CHUNK_SIZE) return step(0, length);
  return (async () => {
    for (let done = 0; done < length; done += CHUNK_SIZE) {
      await step(done, Math.min(CHUNK_SIZE, length - done));
    }
  })();
}

export function writeZeros(storage: BlockStorage, position: number, length: number): Done {
  return inChunks(
    length,
    (offset, part) => storage.write!(position + offset, new Uint8Array(part)),
  );
}

/** Cuts a range at each multiple of `unit`. */
export function* cut(
  position: number,
  length: number,
  unit: number,
): Generator<[position: number, length: number]> {
  for (const end = position + length; position < end;) {
    const part = Math.min(unit - position % unit, end - position);
    yield [position, part];
    position += part;
  }
}

/** Bytes that equal themselves moved by one are all the same. */
export function isZeros(bytes: Uint8Array): boolean {
  return !bytes[0] && Buffer.compare(bytes.subarray(1), bytes.subarray(0, -1)) === 0;
}
