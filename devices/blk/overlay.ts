/**
 * Copy-on-write: what the guest writes goes to a `top`, and the base stays as it is.
 *
 * The top is laid out as docs/devices.md says: a header, then for each 16 MiB of the disk a bitmap
 * and the sectors in their own places. No sector ever moves, and none is copied up.
 */

import { alignDown, alignUp, MIB } from "../../runtime/size.ts";
import { BlankStorage, BLOCK_SIZE, extentOf } from "./memory-storage.ts";
import {
  after,
  all,
  type BlockStorage,
  cut,
  type Done,
  type Extent,
  inChunks,
  isZeros,
  SECTOR_SIZE,
  type VolatileStorage,
} from "./storage.ts";

export const HEADER_SIZE = 4096;
export const GROUP_SIZE = 16 * MIB;
export const BITMAP_SIZE = GROUP_SIZE / SECTOR_SIZE / 8;

export type Top = BlockStorage & Required<Pick<BlockStorage, "write" | "zero" | "discard">>;
type Run = [position: number, length: number];

/** Where the bitmap is of the group that starts at `group` on the disk. */
export function bitmapPlace(group: number): number {
  return HEADER_SIZE + group / GROUP_SIZE * (BITMAP_SIZE + GROUP_SIZE);
}

function dataPlace(position: number): number {
  return bitmapPlace(alignDown(position, GROUP_SIZE)) + BITMAP_SIZE + position % GROUP_SIZE;
}

export class Overlay implements BlockStorage {
  /** By the group's position on the disk. A set bit says that the top has the sector. */
  protected readonly bitmaps = new Map<number, Uint8Array>();
  /** The groups whose bitmaps have changed. */
  protected readonly dirty = new Set<number>();

  constructor(
    protected readonly base: BlockStorage,
    private readonly top: Top,
    public size: number,
  ) {}

  /** The top is read last, as it may gain the sectors of a base that is about to change. */
  read(position: number, bytes: Uint8Array): Done {
    const part = ([at, length]: Run): Uint8Array =>
      bytes.subarray(at - position, at - position + length);
    const fromTop = (run: Run): Done => this.top.read(dataPlace(run[0]), part(run).fill(0));
    return after(
      all(this.inBase(position, bytes.length).map((run) => this.base.read(run[0], part(run)))),
      () => all(this.runs(position, bytes.length, true).map(fromTop)),
    );
  }

  write(position: number, bytes: Uint8Array): Done {
    return this.#change(
      position,
      bytes.length,
      (at, length) =>
        this.top.write(dataPlace(at), bytes.subarray(at - position, at - position + length)),
    );
  }

  zero(position: number, length: number): Done {
    return this.#change(position, length, (at, part) => this.top.zero(dataPlace(at), part, true));
  }

  discard(position: number, length: number): Done {
    const groups = [...cut(position, length, GROUP_SIZE)]
      .filter(([at]) => this.bitmaps.has(alignDown(at, GROUP_SIZE)));
    return all(groups.map(([at, part]) => this.top.discard(dataPlace(at), part)));
  }

  /** What is cut off must not show again, from either layer, if the disk grows back. */
  async resize(size: number): Promise<void> {
    for (const group of this.bitmaps.keys()) {
      const start = Math.max(group, size);
      if (start < group + GROUP_SIZE) this.#mark(start, group + GROUP_SIZE - start, false);
    }
    const old = alignUp(this.size, SECTOR_SIZE);
    for (const run of this.inBase(old, size - old)) await this.zero(...run);
    this.size = size;
  }

  /** Fails as a read of the base would. */
  probeBase(): Done {
    return this.base.read(0, new Uint8Array());
  }

  /** The parts of a range that come from the base. */
  protected inBase(position: number, length: number): Run[] {
    const end = Math.min(position + length, alignUp(this.base.size, SECTOR_SIZE));
    return this.runs(position, end - position, false);
  }

  /** The parts of a range that the top has, or has not. None reaches into another group. */
  protected runs(position: number, length: number, inTop: boolean): Run[] {
    const runs: Run[] = [];
    for (const [start, part] of cut(position, length, GROUP_SIZE)) {
      const group = alignDown(start, GROUP_SIZE);
      const bitmap = this.bitmaps.get(group);
      if (!bitmap && !inTop) runs.push([start, part]);
      if (!bitmap) continue;
      let run: Run | undefined;
      for (let at = start; at < start + part; at += SECTOR_SIZE) {
        const sector = (at - group) / SECTOR_SIZE;
        if (Boolean(bitmap[sector >> 3] >> (sector & 7) & 1) !== inTop) run = undefined;
        else if (run) run[1] += SECTOR_SIZE;
        else runs.push(run = [at, SECTOR_SIZE]);
      }
    }
    return runs;
  }

  #change(position: number, length: number, put: (at: number, length: number) => Done): Done {
    const parts = [...cut(position, length, GROUP_SIZE)];
    return all(parts.map((run) => after(put(...run), () => this.#mark(...run, true))));
  }

  /** The range lies in one group. */
  #mark(position: number, length: number, inTop: boolean): void {
    const group = alignDown(position, GROUP_SIZE);
    if (!this.bitmaps.has(group)) this.bitmaps.set(group, new Uint8Array(BITMAP_SIZE));
    const bitmap = this.bitmaps.get(group)!;
    const first = (position - group) / SECTOR_SIZE;
    for (let sector = first; sector < first + length / SECTOR_SIZE; sector++) {
      if (Boolean(bitmap[sector >> 3] >> (sector & 7) & 1) === inTop) continue;
      bitmap[sector >> 3] ^= 1 << (sector & 7);
      this.dirty.add(group);
    }
  }
}

/** An overlay that lasts as long as its machine. */
export class MemoryOverlay extends Overlay implements VolatileStorage {
  readonly #top: BlankStorage;

  constructor(base: BlockStorage) {
    const top = new BlankStorage(Infinity);
    super(base, top, base.size);
    this.#top = top;
  }

  /** Keeps what the base holds in a range, before its writer changes that. */
  async preserve(position: number, length: number): Promise<void> {
    const end = Math.min(position + length, alignUp(this.size, SECTOR_SIZE));
    for (const [start, whole] of this.inBase(position, end - position)) {
      await inChunks(whole, async (offset, part) => {
        const [from, bytes] = [start + offset, new Uint8Array(part)];
        await this.base.read(from, bytes);
        for (const [at, kept] of this.inBase(from, part)) {
          const piece = bytes.subarray(at - from, at - from + kept);
          if (isZeros(piece)) this.zero(at, kept);
          else this.write(at, piece);
        }
      });
    }
  }

  extents(): Extent[] {
    return [...this.bitmaps.keys()]
      .flatMap((group) => this.runs(group, GROUP_SIZE, true))
      .flatMap((run) => [...cut(...run, BLOCK_SIZE)])
      .map(([position, length]) => ({
        ...extentOf(this.#top, dataPlace(position), length),
        position,
      }));
  }
}
