/** The driver's side of both ring layouts. */

import type { Memory } from "../../../runtime/machine.ts";
import { pack, u16, u32, u64 } from "../../bytes.ts";
import { availableMark, OWNERSHIP, PACKED_DESCRIPTOR, usedMark } from "../packed-ring.ts";
import { type Buffer, DESCRIPTOR, DESCRIPTOR_SIZE, FLAG, type RingSetup } from "../ring.ts";
import { availEntry, INDEX_MASK, RING, usedEntry } from "../split-ring.ts";

/** A buffer, or an indirect table of them. */
export type Entry = Buffer & { readonly indirect?: boolean };

export interface DriverRing {
  /** An indirect table of these buffers. */
  table(buffers: readonly Buffer[]): Uint8Array;
  /** Offers a chain. There is a free descriptor in `names` for each entry. */
  put(names: readonly number[], entries: readonly Entry[]): void;
  /** The next chain that has come back. `lengthOf` gives its number of entries. */
  collect(lengthOf: (head: number) => number): { head: number; length: number } | undefined;
}

function flagsOf({ writable, indirect }: Entry, isLast: boolean): number {
  return (writable ? FLAG.write : 0) | (indirect ? FLAG.indirect : 0) | (isLast ? 0 : FLAG.next);
}

/** The layouts differ in what the last two fields are. */
function descriptor({ address, length }: Buffer, third: number, fourth: number): Uint8Array {
  return pack(u64(address), u32(length), u16(third), u16(fourth));
}

export function splitRing(memory: Memory, setup: RingSetup): DriverRing {
  const { size, descriptorArea, driverArea, deviceArea } = setup;
  const chained = (entries: readonly Entry[], names: readonly number[]): Uint8Array[] =>
    entries.map((entry, at) =>
      descriptor(entry, flagsOf(entry, at === entries.length - 1), names[at + 1] ?? 0)
    );
  let collected = 0;
  return {
    table: (buffers) => pack(...chained(buffers, [...buffers.keys()])),
    put(names: readonly number[], entries: readonly Entry[]): void {
      chained(entries, names).forEach((bytes, at) => {
        memory.write(descriptorArea + names[at] * DESCRIPTOR_SIZE, bytes);
      });
      const index = memory.readInt(driverArea + RING.index, 2);
      memory.writeInt(availEntry(driverArea, index % size), 2, names[0]);
      memory.writeInt(driverArea + RING.index, 2, index + 1 & INDEX_MASK);
    },
    collect(): { head: number; length: number } | undefined {
      if (memory.readInt(deviceArea + RING.index, 2) === collected) return undefined;
      const entry = usedEntry(deviceArea, collected % size);
      collected = collected + 1 & INDEX_MASK;
      memory.writeInt(availEntry(driverArea, size), 2, collected);
      return { head: memory.readInt(entry, 4), length: memory.readInt(entry + 4, 4) };
    },
  };
}

export function packedRing(memory: Memory, { size, descriptorArea }: RingSetup): DriverRing {
  const addressOf = (position: number): number =>
    descriptorArea + position % size * DESCRIPTOR_SIZE;
  let offered = 0;
  let collected = 0;
  return {
    table: (buffers) => pack(...buffers.map((each) => descriptor(each, 0, flagsOf(each, true)))),
    put([id]: readonly number[], entries: readonly Entry[]): void {
      for (const [at, entry] of [...entries.entries()].reverse()) {
        const flags = flagsOf(entry, at === entries.length - 1) | availableMark(offered + at, size);
        memory.write(addressOf(offered + at), descriptor(entry, id, flags));
      }
      offered += entries.length;
    },
    collect(lengthOf: (head: number) => number): { head: number; length: number } | undefined {
      const at = addressOf(collected);
      const flags = memory.readInt(at + PACKED_DESCRIPTOR.flags, 2);
      if ((flags & OWNERSHIP) !== usedMark(collected, size)) return undefined;
      const head = memory.readInt(at + PACKED_DESCRIPTOR.id, 2);
      collected += lengthOf(head);
      return { head, length: memory.readInt(at + DESCRIPTOR.length, 4) };
    },
  };
}
