/** The split virtqueue (section 2.7): a descriptor table, an available ring and a used ring. */

import { hex } from "../../runtime/format.ts";
import type { Memory } from "../../runtime/machine.ts";
import { alignUp } from "../../runtime/size.ts";
import { MAX_QUEUE_SIZE } from "./protocol.ts";
import type { Buffer, Offer, Ring, RingSetup } from "./ring.ts";
import { breach, type Problem } from "./rules.ts";

const DESCRIPTOR = { size: 16, address: 0, length: 8, flags: 12, next: 14 };
const FLAG = { next: 1, write: 2, indirect: 4 };
/** Each ring is flags, an index, its entries, and then the other side's event index. */
const RING = { flags: 0, index: 2, entries: 4, eventSize: 2 };
const AVAIL_ENTRY_SIZE = 2;
const USED_ENTRY_SIZE = 8;
const NO_INTERRUPT = 1;
const INDEX_MASK = 0xffff;
const MAX_INDIRECT_ENTRIES = 1024;

interface Table {
  readonly address: number;
  readonly entries: number;
  readonly indirect: boolean;
}

export interface RingFeatures {
  indirect(): boolean;
  eventIndex(): boolean;
}

function ringLength(size: number, entrySize: number): number {
  return RING.entries + size * entrySize + RING.eventSize;
}

/** The legacy interfaces give one address, and the rest follows from it (section 2.7.2). */
export function legacyLayout(address: number, size: number, alignment: number): RingSetup {
  const driverArea = address + size * DESCRIPTOR.size;
  const deviceArea = alignUp(driverArea + ringLength(size, AVAIL_ENTRY_SIZE), alignment);
  return { size, descriptorArea: address, driverArea, deviceArea };
}

/** A ring that passes lies in RAM, so nothing that `SplitRing` does to it can throw. */
export function checkSplitRing(memory: Memory, setup: RingSetup): Problem | undefined {
  const { size } = setup;
  if (size === 0 || size > MAX_QUEUE_SIZE || size & size - 1) {
    return breach("queue-size", `the size is ${size}; use a power of 2 up to ${MAX_QUEUE_SIZE}`);
  }
  const areas = [
    ["descriptor table", setup.descriptorArea, size * DESCRIPTOR.size],
    ["available ring", setup.driverArea, ringLength(size, AVAIL_ENTRY_SIZE)],
    ["used ring", setup.deviceArea, ringLength(size, USED_ENTRY_SIZE)],
  ] as const;
  const outside = areas.find(([, address, length]) => !memory.contains(address, length));
  return outside &&
    breach("ring-outside-memory", `the ${outside[0]} at ${hex(outside[1])} is not in RAM`);
}

export class SplitRing implements Ring {
  readonly layout = "split";
  usedIndex = 0;
  #nextAvail = 0;

  constructor(
    private readonly memory: Memory,
    private readonly setup: RingSetup,
    private readonly features: RingFeatures,
  ) {}

  get availIndex(): number {
    return this.memory.readInt(this.setup.driverArea + RING.index, 2);
  }

  waiting(): number {
    return this.availIndex - this.#nextAvail & INDEX_MASK;
  }

  peek(position: number): Offer {
    const slot = (this.#nextAvail + position) % this.setup.size;
    const head = this.memory.readInt(this.#availEntry(slot), 2);
    const buffers: Buffer[] = [];
    return { head, buffers, problem: this.#walk(head, buffers) };
  }

  take(): void {
    this.#nextAvail = this.#nextAvail + 1 & INDEX_MASK;
    if (this.features.eventIndex()) {
      this.memory.writeInt(this.#usedEntry(this.setup.size), 2, this.#nextAvail);
    }
  }

  putUsed(head: number, length: number): void {
    const entry = this.#usedEntry(this.usedIndex % this.setup.size);
    this.memory.writeInt(entry, 4, head);
    this.memory.writeInt(entry + 4, 4, length);
    this.usedIndex = this.usedIndex + 1 & INDEX_MASK;
    this.memory.writeInt(this.setup.deviceArea + RING.index, 2, this.usedIndex);
  }

  wantsInterrupt(): boolean {
    return this.features.eventIndex()
      ? this.memory.readInt(this.#availEntry(this.setup.size), 2) === this.usedIndex
      : !(this.memory.readInt(this.setup.driverArea + RING.flags, 2) & NO_INTERRUPT);
  }

  #availEntry(slot: number): number {
    return this.setup.driverArea + RING.entries + slot * AVAIL_ENTRY_SIZE;
  }

  #usedEntry(slot: number): number {
    return this.setup.deviceArea + RING.entries + slot * USED_ENTRY_SIZE;
  }

  /** Follows a chain from `head`, adding to `buffers` until it ends or goes wrong. */
  #walk(head: number, buffers: Buffer[]): Problem | undefined {
    const { memory, setup } = this;
    let table: Table = { address: setup.descriptorArea, entries: setup.size, indirect: false };
    const visited = new Set<number>();
    for (let index = head;;) {
      const name = `${table.indirect ? "indirect " : ""}descriptor ${index}`;
      if (index >= table.entries) {
        return breach("descriptor-index", `${name} is past the table's ${table.entries} entries`);
      }
      if (visited.has(index)) {
        return breach("descriptor-loop", `the chain from ${head} loops back to ${name}`);
      }
      visited.add(index);
      const at = table.address + index * DESCRIPTOR.size;
      const address = memory.readInt(at + DESCRIPTOR.address, 4) +
        memory.readInt(at + DESCRIPTOR.address + 4, 4) * 2 ** 32;
      const length = memory.readInt(at + DESCRIPTOR.length, 4);
      const flags = memory.readInt(at + DESCRIPTOR.flags, 2);
      if (!(flags & FLAG.indirect)) {
        buffers.push({ address, length, writable: (flags & FLAG.write) !== 0 });
        if (!(flags & FLAG.next)) return undefined;
        index = memory.readInt(at + DESCRIPTOR.next, 2);
        continue;
      }
      const inner = { address, entries: length / DESCRIPTOR.size, indirect: true };
      const problem = this.#checkIndirect(name, flags, table, inner);
      if (problem) return problem;
      table = inner;
      index = 0;
      visited.clear();
    }
  }

  #checkIndirect(name: string, flags: number, outer: Table, inner: Table): Problem | undefined {
    const length = inner.entries * DESCRIPTOR.size;
    if (!this.features.indirect()) {
      return breach("indirect-not-negotiated", `${name} is indirect without INDIRECT_DESC`);
    }
    if (outer.indirect) return breach("indirect-nested", `${name} points to another table`);
    if (flags & FLAG.next) return breach("indirect-with-next", `${name} is INDIRECT and NEXT`);
    if (!Number.isInteger(inner.entries) || length === 0 || inner.entries > MAX_INDIRECT_ENTRIES) {
      return breach(
        "indirect-length",
        `${name} has a table of ${length} bytes; use 1 to ${MAX_INDIRECT_ENTRIES} entries of 16`,
      );
    }
    if (this.memory.contains(inner.address, length)) return undefined;
    return breach(
      "buffer-outside-memory",
      `${name}'s table at ${hex(inner.address)} is not in RAM`,
    );
  }
}
