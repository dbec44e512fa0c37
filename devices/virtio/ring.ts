/** What a queue needs from a ring, whatever its layout, and what the two layouts share. */

import { hex } from "../../runtime/format.ts";
import type { Memory, QueueInfo } from "../../runtime/machine.ts";
import type { Problem } from "./definition.ts";
import { DEFAULT_QUEUE_SIZE } from "./protocol.ts";
import { breach } from "./rules.ts";

/** Where a driver keeps its rings and buffers. It need not be a machine's RAM. */
export interface DriverMemory
  extends Pick<Memory, "size" | "contains" | "read" | "write" | "readInt" | "writeInt"> {
  /** As `read`, for a range that `contains` has passed, but with no copy. It is not for writing. */
  view(address: number, length: number): Uint8Array;
  /** Where a range lies in this process, if it is in one piece and may be reached directly. */
  hostAddress(address: number, length: number): number | undefined;
  /** A range has been written at its `hostAddress`. */
  noteWrite?(address: number, length: number): void;
}

export interface Buffer {
  readonly address: number;
  readonly length: number;
  readonly writable: boolean;
}

/** A chain that the driver has offered. With a problem, the rest is as far as it makes sense. */
export interface Offer {
  /** What the driver will know it by. */
  head: number;
  readonly buffers: Buffer[];
  /** The entries of the ring's own table that it takes up. */
  readonly descriptors: number[];
  indirect: boolean;
  problem?: Problem;
  /** A mistake that does not keep it from being served. */
  remark?: Problem;
}

/** The driver's choices for a queue. The three areas go by their names in section 2.6. */
export interface RingSetup {
  size: number;
  descriptorArea: number;
  driverArea: number;
  deviceArea: number;
}

export const AREAS = ["descriptorArea", "driverArea", "deviceArea"] as const;

/** One of a ring's three parts. */
export interface Area {
  readonly name: string;
  readonly address: number;
  readonly length: number;
  readonly alignment: number;
}

/** How far the device has got. The meaning of the numbers is the layout's. */
export interface Cursor {
  avail: number;
  used: number;
  /** The `used` that the driver can see. */
  published: number;
}

/** What a ring works with. Features are read when used: a legacy driver may pick them late. */
export interface RingContext {
  readonly memory: DriverMemory;
  readonly setup: Readonly<RingSetup>;
  readonly cursor: Cursor;
  hasFeature(name: "INDIRECT_DESC" | "EVENT_IDX"): boolean;
}

/** Only `take`, `listen`, `putUsed` and `publish` change anything. */
export interface Ring {
  readonly layout: QueueInfo["layout"];
  areas(): Area[];
  /** What is wrong with the ring's indices and flags. */
  problems(): Problem[];
  /** The chains past the cursor, oldest first: a ringful at most. */
  offers(): Generator<Offer>;
  /** Moves the cursor past the oldest. */
  take(offer: Offer): void;
  /** Asks to be notified of the next chain. */
  listen(): void;
  /**
   * Whether the driver has written over a chain since it was taken, where that can be seen. It
   * `wasOvertaken` if a younger one has been used.
   */
  hasChanged(offer: Offer, wasOvertaken: boolean): boolean;
  putUsed(offer: Offer, length: number): void;
  /** Shows the driver what has been put. Returns whether it wants an interrupt for that. */
  publish(): boolean;
  /** When the driver wants an interrupt. */
  wish(): QueueInfo["interrupts"];
  /** Why no interrupt would come if all that is offered were used, and `more` chains besides. */
  silence(more: number): string | undefined;
  indices(): Pick<QueueInfo, "availIndex" | "usedIndex" | "wrap">;
}

export const DESCRIPTOR_SIZE = 16;
export const FLAG = { next: 1, write: 2, indirect: 4 } as const;
/** Both layouts begin a descriptor with these. */
export const DESCRIPTOR = { address: 0, length: 8 } as const;

export function readBuffer(memory: DriverMemory, descriptor: number, flags: number): Buffer {
  const low = memory.readInt(descriptor + DESCRIPTOR.address, 4);
  const high = memory.readInt(descriptor + DESCRIPTOR.address + 4, 4);
  const length = memory.readInt(descriptor + DESCRIPTOR.length, 4);
  // A sum in floating point would cost each buffer a boxed number.
  const address = high === 0 ? low : high * 2 ** 32 + low;
  return { address, length, writable: (flags & FLAG.write) !== 0 };
}

export function isSameBuffer(one: Buffer, other: Buffer | undefined): boolean {
  return one.address === other?.address && one.length === other.length &&
    one.writable === other.writable;
}

/** A table that passes can be read without a further check. */
export function checkIndirect(
  { memory, setup, hasFeature }: RingContext,
  name: string,
  { address, length }: Buffer,
  isChained: boolean,
): Problem | undefined {
  if (!hasFeature("INDIRECT_DESC")) {
    return breach("indirect-not-negotiated", `${name} is indirect without INDIRECT_DESC`);
  }
  if (isChained) return breach("indirect-with-next", `${name} is indirect, and chained by NEXT`);
  // A table somewhat longer than a small ring is a lesser mistake, `chain-exceeds-queue`.
  const longest = Math.max(setup.size, DEFAULT_QUEUE_SIZE) * DESCRIPTOR_SIZE;
  if (length === 0 || length % DESCRIPTOR_SIZE !== 0 || length > longest) {
    return breach("indirect-length", `${name} has a table of ${length} bytes`);
  }
  if (memory.contains(address, length)) return undefined;
  return breach("buffer-outside-memory", `the table of ${name}, at ${hex(address)}, is not in RAM`);
}

/** A ring with no `ring-outside-memory` can be used without a further check. */
export function checkAreas(memory: DriverMemory, areas: readonly Area[]): Problem[] {
  return areas.flatMap(({ name, address, length, alignment }, index) => {
    const place = `the ${name} at ${hex(address)}`;
    if (!memory.contains(address, length)) {
      return breach("ring-outside-memory", `${place}, of ${length} bytes, is not in RAM`);
    }
    if (address % alignment) return breach("ring-alignment", `${place} is not aligned`);
    const other = areas.slice(0, index).find((other) =>
      other.address < address + length && address < other.address + other.length
    );
    return other ? breach("ring-overlap", `${place} overlaps the ${other.name}`) : [];
  });
}
