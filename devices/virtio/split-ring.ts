/** The split virtqueue (section 2.7): a descriptor table, an available ring and a used ring. */

import { hex } from "../../runtime/format.ts";
import { alignUp } from "../../runtime/size.ts";
import type { Problem } from "./definition.ts";
import {
  type Area,
  checkIndirect,
  DESCRIPTOR_SIZE,
  FLAG,
  isSameBuffer,
  type Offer,
  readBuffer,
  type Ring,
  type RingContext,
  type RingSetup,
} from "./ring.ts";
import { breach } from "./rules.ts";

export const SPLIT_DESCRIPTOR = { flags: 12, next: 14 } as const;
/** Each ring is flags, an index, its entries, and then the other side's event index. */
export const RING = { flags: 0, index: 2, entries: 4 } as const;
const EVENT_SIZE = 2;
const NO_INTERRUPT = 1;
export const INDEX_MASK = 0xffff;
/** An index more than this far ahead is taken to be behind. */
const HALF_WAY = 0x8000;

/** The address of an entry. The event index lies where the one at `size` would. */
export function availEntry(driverArea: number, slot: number): number {
  return driverArea + RING.entries + slot * 2;
}

export function usedEntry(deviceArea: number, slot: number): number {
  return deviceArea + RING.entries + slot * 8;
}

/** The legacy interfaces give one address, and the rest follows from it (section 2.7.2). */
export function legacyLayout(address: number, size: number, alignment: number): RingSetup {
  const driverArea = address + size * DESCRIPTOR_SIZE;
  const deviceArea = alignUp(availEntry(driverArea, size) + EVENT_SIZE, alignment);
  return { size, descriptorArea: address, driverArea, deviceArea };
}

export class SplitRing implements Ring {
  readonly layout = "split";

  constructor(private readonly context: RingContext) {}

  areas(): Area[] {
    const { size, descriptorArea, driverArea, deviceArea } = this.context.setup;
    const area = (name: string, address: number, length: number, alignment: number): Area => (
      { name, address, length, alignment }
    );
    return [
      area("descriptor table", descriptorArea, size * DESCRIPTOR_SIZE, 16),
      area("available ring", driverArea, availEntry(0, size) + EVENT_SIZE, 2),
      area("used ring", deviceArea, usedEntry(0, size) + EVENT_SIZE, 4),
    ];
  }

  problems(): Problem[] {
    const { memory, setup, cursor, hasFeature } = this.context;
    const problems: Problem[] = [];
    const flags = this.#availFlags();
    if (flags > (hasFeature("EVENT_IDX") ? 0 : NO_INTERRUPT)) {
      problems.push(breach("avail-flags", `the available ring's flags are ${hex(flags)}`));
    }
    const usedFlags = memory.readInt(setup.deviceArea + RING.flags, 2);
    if (usedFlags) problems.push(breach("used-flags", `the used flags are ${hex(usedFlags)}`));
    const usedIndex = memory.readInt(setup.deviceArea + RING.index, 2);
    if (usedIndex !== cursor.published) {
      const what = `the used index is ${usedIndex}, and the device left it at ${cursor.published}`;
      problems.push(breach("used-index", what));
    }
    const ahead = this.#ahead();
    if (ahead > setup.size) {
      const rule = ahead > HALF_WAY ? "avail-index-backwards" : "avail-index";
      const move = `from ${cursor.avail} to ${this.#availIndex()}`;
      problems.push(breach(rule, `the available index went ${move}, on a ring of ${setup.size}`));
    }
    return problems;
  }

  *offers(): Generator<Offer> {
    const { memory, setup, cursor } = this.context;
    const ahead = this.#ahead();
    const end = cursor.avail + (ahead > HALF_WAY ? 0 : Math.min(ahead, setup.size));
    for (let index = cursor.avail; index < end; index++) {
      yield this.#chainFrom(memory.readInt(availEntry(setup.driverArea, index % setup.size), 2));
    }
  }

  take(): void {
    const { cursor } = this.context;
    cursor.avail = cursor.avail + 1 & INDEX_MASK;
  }

  listen(): void {
    const { memory, setup, cursor, hasFeature } = this.context;
    if (!hasFeature("EVENT_IDX")) return;
    memory.writeInt(usedEntry(setup.deviceArea, setup.size), 2, cursor.avail);
  }

  hasChanged({ head, buffers }: Offer): boolean {
    const { memory, setup } = this.context;
    // This is asked of every chain, so it follows the chain without making a list.
    let [table, entries, index] = [setup.descriptorArea, setup.size, head];
    for (let seen = 0, isIndirect = false; index < entries;) {
      const at = table + index * DESCRIPTOR_SIZE;
      const flags = memory.readInt(at + SPLIT_DESCRIPTOR.flags, 2);
      const buffer = readBuffer(memory, at, flags);
      if (flags & FLAG.indirect) {
        const { address, length } = buffer;
        if (isIndirect || !memory.contains(address, length)) return true;
        [table, entries, index] = [address, Math.floor(length / DESCRIPTOR_SIZE), 0];
        isIndirect = true;
        continue;
      }
      if (!isSameBuffer(buffer, buffers[seen++])) return true;
      if (!(flags & FLAG.next)) return seen !== buffers.length;
      index = memory.readInt(at + SPLIT_DESCRIPTOR.next, 2);
    }
    return true;
  }

  putUsed({ head }: Offer, length: number): void {
    const { memory, setup, cursor } = this.context;
    const entry = usedEntry(setup.deviceArea, cursor.used % setup.size);
    memory.writeInt(entry, 4, head);
    memory.writeInt(entry + 4, 4, length);
    cursor.used = cursor.used + 1 & INDEX_MASK;
  }

  publish(): boolean {
    const { memory, setup, cursor } = this.context;
    const from = cursor.published;
    cursor.published = cursor.used;
    memory.writeInt(setup.deviceArea + RING.index, 2, cursor.used);
    return this.#interruptsWithin(from, cursor.used - from & INDEX_MASK);
  }

  wish(): ReturnType<Ring["wish"]> {
    const { memory, setup, hasFeature } = this.context;
    if (hasFeature("EVENT_IDX")) return memory.readInt(availEntry(setup.driverArea, setup.size), 2);
    return this.#availFlags() & NO_INTERRUPT ? "off" : "on";
  }

  silence(more: number): string | undefined {
    const { used } = this.context.cursor;
    const reach = (this.#availIndex() - used & INDEX_MASK) + more;
    if (this.#interruptsWithin(used, reach)) return undefined;
    const wish = this.wish();
    if (wish === "off") return "NO_INTERRUPT is set in the available ring's flags; clear it";
    const advice = "keep used_event at the index of the next used entry to be read";
    return `used_event is ${wish} and the used index is ${used}; ${advice}`;
  }

  indices(): ReturnType<Ring["indices"]> {
    return { availIndex: this.#availIndex(), usedIndex: this.context.cursor.used };
  }

  #availIndex(): number {
    return this.context.memory.readInt(this.context.setup.driverArea + RING.index, 2);
  }

  #availFlags(): number {
    return this.context.memory.readInt(this.context.setup.driverArea + RING.flags, 2);
  }

  #ahead(): number {
    return this.#availIndex() - this.context.cursor.avail & INDEX_MASK;
  }

  #interruptsWithin(from: number, count: number): boolean {
    const wish = this.wish();
    return typeof wish === "number" ? (wish - from & INDEX_MASK) < count : wish === "on";
  }

  #chainFrom(head: number): Offer {
    const offer: Offer = { head, buffers: [], descriptors: [], indirect: false };
    const { descriptorArea, size } = this.context.setup;
    offer.problem = this.#walk(offer, descriptorArea, size, head);
    return offer;
  }

  /** Follows a chain through one table, adding to `offer` until it ends or goes wrong. */
  #walk(offer: Offer, table: number, entries: number, first: number): Problem | undefined {
    const { memory } = this.context;
    const kind = offer.indirect ? "indirect descriptor" : "descriptor";
    const visited = offer.indirect ? [] : offer.descriptors;
    for (let index = first, highest = -1;;) {
      if (index >= entries) {
        return breach(
          "descriptor-index",
          `${kind} ${index} is past the table's ${entries} entries`,
        );
      }
      if (index <= highest && visited.includes(index)) {
        const loop = `${kind} ${visited.at(-1)} leads back to ${index}`;
        return breach("descriptor-loop", `the chain from ${offer.head} loops: ${loop}`);
      }
      visited.push(index);
      highest = Math.max(highest, index);
      const at = table + index * DESCRIPTOR_SIZE;
      const flags = memory.readInt(at + SPLIT_DESCRIPTOR.flags, 2);
      const buffer = readBuffer(memory, at, flags);
      if (flags & FLAG.indirect) {
        const name = `${kind} ${index}`;
        if (offer.indirect) return breach("indirect-nested", `${name} points to another table`);
        offer.indirect = true;
        return checkIndirect(this.context, name, buffer, (flags & FLAG.next) !== 0) ??
          this.#walk(offer, buffer.address, buffer.length / DESCRIPTOR_SIZE, 0);
      }
      offer.buffers.push(buffer);
      if (!(flags & FLAG.next)) return undefined;
      index = memory.readInt(at + SPLIT_DESCRIPTOR.next, 2);
    }
  }
}
