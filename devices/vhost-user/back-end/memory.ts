/** Another machine's memory, as its front end has shared it. */

import { viewOf } from "../../../runtime/bytes.ts";
import { InputError } from "../../../runtime/errors.ts";
import { hex } from "../../../runtime/format.ts";
import type { AccessSize } from "../../../runtime/machine.ts";
import { gather, u32 } from "../../bytes.ts";
import { mapFile, type Mapping } from "../../host/shared-memory.ts";
import type { DriverMemory } from "../../virtio/ring.ts";
import type { Region } from "../protocol.ts";

export const MOST_REGIONS = 256;

interface Mapped extends Region, Mapping {
  readonly view: DataView;
  /** For the rings' indices and flags, which are what orders one CPU's accesses for the other. */
  readonly indices: Uint16Array;
}

/**
 * A front end can take a region away while a request still points into it. So what is outside all
 * regions reads as zeros, and writes to it are lost.
 */
export class ForeignMemory implements DriverMemory {
  #regions: Mapped[] = [];

  get size(): number {
    return this.#regions.reduce((sum, { size }) => sum + size, 0);
  }

  /** If one region is wrong, the old table stays. */
  replace(regions: readonly Region[], fds: readonly number[]): void {
    const old = this.#regions.splice(0);
    try {
      regions.forEach((region, index) => this.add(region, fds[index]));
    } catch (error) {
      this.clear();
      this.#regions = old;
      throw error;
    }
    for (const { unmap } of old) unmap();
  }

  add(region: Region, fd: number): void {
    const { guestAddress, size, fileOffset } = region;
    const refuse = (why: string): never => {
      throw new InputError(`the region of ${size} bytes at ${hex(guestAddress)} ${why}`);
    };
    const end = guestAddress + size;
    if (size === 0 || !Number.isSafeInteger(end + fileOffset)) refuse("is impossible");
    if ((guestAddress | fileOffset) & 1) refuse("is not aligned");
    if (this.#regions.length === MOST_REGIONS) refuse("is one too many");
    const overlaps = (other: Region): boolean =>
      other.guestAddress < end && guestAddress < other.guestAddress + other.size;
    if (this.#regions.some(overlaps)) refuse("overlaps another");
    const { bytes, address, unmap } = mapFile(fd, fileOffset, size);
    const indices = new Uint16Array(bytes.buffer, 0, Math.floor(size / 2));
    this.#regions.push({ ...region, bytes, address, unmap, indices, view: viewOf(bytes) });
  }

  remove({ guestAddress, size }: Region): void {
    const at = this.#regions.findIndex((it) =>
      it.guestAddress === guestAddress && it.size === size
    );
    if (at < 0) throw new InputError(`there is no region of ${size} bytes at ${hex(guestAddress)}`);
    this.#regions.splice(at, 1)[0].unmap();
  }

  clear(): void {
    for (const { unmap } of this.#regions.splice(0)) unmap();
  }

  /** The front end gives a ring's place by its own addresses. */
  toGuestAddress(address: bigint): number {
    for (const { userAddress, guestAddress, size } of this.#regions) {
      const offset = Number(address - userAddress);
      if (offset >= 0 && offset < size) return guestAddress + offset;
    }
    throw new InputError(`the ring at 0x${address.toString(16)} is in no region of memory`);
  }

  contains(address: number, length: number): boolean {
    return this.#eachPiece(address, length, () => {});
  }

  read(address: number, length: number): Uint8Array {
    const copy = new Uint8Array(length);
    this.#eachPiece(address, length, (piece, done) => copy.set(piece, done));
    return copy;
  }

  view(address: number, length: number): Uint8Array {
    const region = this.#find(address, length);
    if (!region) return this.read(address, length);
    const start = address - region.guestAddress;
    return region.bytes.subarray(start, start + length);
  }

  hostAddress(address: number, length: number): number | undefined {
    const region = this.#find(address, length);
    return region && region.address + (address - region.guestAddress);
  }

  write(address: number, bytes: Uint8Array): void {
    this.#eachPiece(address, bytes.length, (piece, done) => {
      piece.set(bytes.subarray(done, done + piece.length));
    });
  }

  readInt(address: number, size: AccessSize): number {
    const region = this.#find(address, size);
    const offset = address - (region?.guestAddress ?? 0);
    if (region && size === 4) return region.view.getUint32(offset, true);
    if (region && size === 2 && offset % 2 === 0) return Atomics.load(region.indices, offset / 2);
    const bytes = this.read(address, size);
    return gather(0, size, (at) => bytes[at]);
  }

  writeInt(address: number, size: AccessSize, value: number): void {
    const region = this.#find(address, size);
    const offset = address - (region?.guestAddress ?? 0);
    if (region && size === 4) region.view.setUint32(offset, value, true);
    else if (region && size === 2 && offset % 2 === 0) {
      Atomics.exchange(region.indices, offset / 2, value);
    } else this.write(address, u32(value).subarray(0, size));
  }

  #find(address: number, length: number): Mapped | undefined {
    return this.#regions.find(({ guestAddress, size }) =>
      address >= guestAddress && address + length <= guestAddress + size
    );
  }

  /** A buffer may run from one region into the next. Returns whether all of it was there. */
  #eachPiece(
    address: number,
    length: number,
    visit: (piece: Uint8Array, done: number) => void,
  ): boolean {
    for (let done = 0; done < length;) {
      const region = this.#find(address + done, 1);
      if (!region) return false;
      const start = address + done - region.guestAddress;
      const piece = region.bytes.subarray(start, start + length - done);
      visit(piece, done);
      done += piece.length;
    }
    return true;
  }
}
