/** The two kinds of disk that live in memory. */

import { alignDown, alignUp } from "../../runtime/size.ts";
import { cut, type Extent, isZeros, SECTOR_SIZE, type VolatileStorage } from "./storage.ts";

export const BLOCK_SIZE = 0x1_0000;

/** Reads one piece of storage that answers at once. */
export function extentOf(storage: VolatileStorage, position: number, length: number): Extent {
  const bytes = new Uint8Array(length);
  storage.read(position, bytes);
  return { position, length, bytes: isZeros(bytes) ? undefined : bytes };
}

/** A disk of zeros that takes memory only where it is written. */
export class BlankStorage implements VolatileStorage {
  readonly #blocks = new Map<number, Uint8Array>();

  constructor(public size: number) {}

  read(position: number, bytes: Uint8Array): void {
    for (const [at, length] of cut(position, bytes.length, BLOCK_SIZE)) {
      const piece = this.#piece(at, length);
      if (piece) bytes.set(piece, at - position);
    }
  }

  write(position: number, bytes: Uint8Array): void {
    for (const [at, length] of cut(position, bytes.length, BLOCK_SIZE)) {
      const start = alignDown(at, BLOCK_SIZE);
      if (!this.#blocks.has(start)) this.#blocks.set(start, new Uint8Array(BLOCK_SIZE));
      this.#piece(at, length)!.set(bytes.subarray(at - position, at - position + length));
    }
  }

  zero(position: number, length: number): void {
    const end = position + length;
    const starts = length / BLOCK_SIZE > this.#blocks.size
      ? [...this.#blocks.keys()].filter((start) => start + BLOCK_SIZE > position && start < end)
      : [...cut(position, length, BLOCK_SIZE)].map(([at]) => alignDown(at, BLOCK_SIZE));
    for (const start of starts) {
      if (position <= start && start + BLOCK_SIZE <= end) this.#blocks.delete(start);
      else this.#blocks.get(start)?.fill(0, Math.max(position - start, 0), end - start);
    }
  }

  discard(position: number, length: number): void {
    this.zero(position, length);
  }

  resize(size: number): void {
    this.zero(size, Infinity);
    this.size = size;
  }

  extents(): Extent[] {
    const end = alignUp(this.size, SECTOR_SIZE);
    return [...this.#blocks.keys()].filter((start) => start < end)
      .map((start) => extentOf(this, start, Math.min(BLOCK_SIZE, end - start)))
      .filter(({ bytes }) => bytes);
  }

  #piece(position: number, length: number): Uint8Array | undefined {
    const within = position % BLOCK_SIZE;
    return this.#blocks.get(position - within)?.subarray(within, within + length);
  }
}

/** A script's own array, used in place, so that the script sees what the guest writes. */
export class ArrayStorage implements VolatileStorage {
  readonly size: number;
  /** The rest of the last sector. */
  readonly #padding = new Uint8Array(SECTOR_SIZE);

  constructor(private readonly data: Uint8Array) {
    this.size = data.length;
  }

  read(position: number, bytes: Uint8Array): void {
    const inside = Math.min(bytes.length, this.size - position);
    bytes.set(this.data.subarray(position, position + inside));
    bytes.set(this.#padding.subarray(0, bytes.length - inside), inside);
  }

  write(position: number, bytes: Uint8Array): void {
    const inside = Math.min(bytes.length, this.size - position);
    this.data.set(bytes.subarray(0, inside), position);
    this.#padding.set(bytes.subarray(inside));
  }

  zero(position: number, length: number): void {
    this.data.fill(0, position, position + length);
    if (position + length > this.size) this.#padding.fill(0);
  }

  extents(): Extent[] {
    return [...cut(0, alignUp(this.size, SECTOR_SIZE), BLOCK_SIZE)]
      .map(([position, length]) => extentOf(this, position, length))
      .filter(({ bytes }) => bytes);
  }
}
