/**
 * The packed virtqueue (section 2.8): one ring of descriptors that both sides write.
 *
 * A position counts through two laps of the ring. The wrap counter is 1 on the first of them.
 */

import { hex } from "../../runtime/format.ts";
import type { Problem } from "./definition.ts";
import {
  type Area,
  type Buffer,
  checkIndirect,
  DESCRIPTOR,
  DESCRIPTOR_SIZE,
  FLAG,
  isSameBuffer,
  type Offer,
  readBuffer,
  type Ring,
  type RingContext,
} from "./ring.ts";
import { breach } from "./rules.ts";

export const PACKED_DESCRIPTOR = { id: 12, flags: 14 } as const;
const AVAIL = 1 << 7;
const USED = 1 << 15;
export const OWNERSHIP = AVAIL | USED;
const EVENT = { size: 4, place: 0, flags: 2, wrap: 1 << 15 };
const EVENTS = { on: 0, off: 1, atPlace: 2 };

function wrapCounter(position: number, size: number): boolean {
  return position % (2 * size) < size;
}

/** The flags by which the driver offers the descriptor at `position`. */
export function availableMark(position: number, size: number): number {
  return wrapCounter(position, size) ? AVAIL : USED;
}

/** The flags by which the device gives it back. */
export function usedMark(position: number, size: number): number {
  return wrapCounter(position, size) ? OWNERSHIP : 0;
}

export class PackedRing implements Ring {
  readonly layout = "packed";
  /** The flags of the first descriptor that was put: writing them shows the driver all the rest. */
  #withheld: { at: number; flags: number } | undefined;

  constructor(private readonly context: RingContext) {}

  areas(): Area[] {
    const { size, descriptorArea, driverArea, deviceArea } = this.context.setup;
    const events = { length: EVENT.size, alignment: 4 };
    const length = size * DESCRIPTOR_SIZE;
    return [
      { name: "descriptor ring", address: descriptorArea, length, alignment: 16 },
      { name: "driver's event area", address: driverArea, ...events },
      { name: "device's event area", address: deviceArea, ...events },
    ];
  }

  problems(): Problem[] {
    const { flags, slot, position } = this.#events();
    if (flags <= EVENTS.off || position !== undefined) return [];
    return [breach("event-flags", `the driver's event flags are ${hex(flags)}, at offset ${slot}`)];
  }

  *offers(): Generator<Offer> {
    const end = this.context.cursor.avail + this.context.setup.size;
    let position = this.context.cursor.avail;
    while (position < end && this.#isAvailable(position)) {
      const offer = this.#chainAt(position);
      position += offer.descriptors.length;
      yield offer;
    }
  }

  take({ descriptors }: Offer): void {
    const { cursor, setup } = this.context;
    cursor.avail = (cursor.avail + descriptors.length) % (2 * setup.size);
  }

  listen(): void {
    this.context.memory.writeInt(this.context.setup.deviceArea + EVENT.flags, 2, EVENTS.on);
  }

  hasChanged({ head, buffers, descriptors: [slot] }: Offer, wasOvertaken: boolean): boolean {
    // The chains that have gone back before it were written over its descriptors.
    if (wasOvertaken) return false;
    const { cursor: { used }, setup: { size } } = this.context;
    const now = this.#chainAt(used + (slot - used % size + size) % size);
    return now.problem !== undefined || now.head !== head ||
      now.buffers.length !== buffers.length ||
      !now.buffers.every((buffer, index) => isSameBuffer(buffer, buffers[index]));
  }

  putUsed({ head, descriptors }: Offer, length: number): void {
    const { memory, setup, cursor } = this.context;
    const descriptor = this.#descriptorAt(cursor.used);
    memory.writeInt(descriptor + DESCRIPTOR.length, 4, length);
    memory.writeInt(descriptor + PACKED_DESCRIPTOR.id, 2, head);
    const at = descriptor + PACKED_DESCRIPTOR.flags;
    const flags = usedMark(cursor.used, setup.size) | (length > 0 ? FLAG.write : 0);
    if (this.#withheld) memory.writeInt(at, 2, flags);
    else this.#withheld = { at, flags };
    cursor.used = (cursor.used + descriptors.length) % (2 * setup.size);
  }

  publish(): boolean {
    const { memory, cursor } = this.context;
    if (this.#withheld) memory.writeInt(this.#withheld.at, 2, this.#withheld.flags);
    this.#withheld = undefined;
    const from = cursor.published;
    cursor.published = cursor.used;
    return this.#interruptsWithin(from, this.#distance(from, cursor.used));
  }

  wish(): ReturnType<Ring["wish"]> {
    const { flags, slot, position } = this.#events();
    if (position !== undefined) return slot;
    return flags === EVENTS.off ? "off" : "on";
  }

  silence(more: number): string | undefined {
    const { cursor, setup } = this.context;
    const reach = this.#distance(cursor.used, cursor.avail) + more;
    if (this.#interruptsWithin(cursor.used, reach)) return undefined;
    const { flags, slot } = this.#events();
    if (flags === EVENTS.off) return "the driver's event flags are DISABLE; set them to 0";
    const wrap = Number(wrapCounter(cursor.used, setup.size));
    const used = `${cursor.used % setup.size} with wrap counter ${wrap}`;
    const advice = "keep the offset at the next descriptor to be read";
    return `the driver's event offset is ${slot} and the device is at ${used}; ${advice}`;
  }

  indices(): ReturnType<Ring["indices"]> {
    const { cursor, setup: { size } } = this.context;
    let avail = cursor.avail;
    for (const { descriptors } of this.offers()) avail += descriptors.length;
    return {
      availIndex: avail % size,
      usedIndex: cursor.used % size,
      wrap: { avail: wrapCounter(avail, size), used: wrapCounter(cursor.used, size) },
    };
  }

  #descriptorAt(position: number): number {
    const { descriptorArea, size } = this.context.setup;
    return descriptorArea + position % size * DESCRIPTOR_SIZE;
  }

  #flagsOf(descriptor: number): number {
    return this.context.memory.readInt(descriptor + PACKED_DESCRIPTOR.flags, 2);
  }

  #isAvailable(position: number): boolean {
    const mark = this.#flagsOf(this.#descriptorAt(position)) & OWNERSHIP;
    return mark === availableMark(position, this.context.setup.size);
  }

  #distance(from: number, to: number): number {
    const laps = 2 * this.context.setup.size;
    return (to - from + laps) % laps;
  }

  /**
   * Read it once for each decision, as a driver on another CPU changes it at any time. `position` is
   * the one for which the driver wants an interrupt, if it has rightly named one.
   */
  #events(): { flags: number; slot: number; position: number | undefined } {
    const { memory, setup: { size, driverArea }, hasFeature } = this.context;
    const flags = memory.readInt(driverArea + EVENT.flags, 2);
    const place = memory.readInt(driverArea + EVENT.place, 2);
    const slot = place & ~EVENT.wrap;
    const isNamed = flags === EVENTS.atPlace && slot < size && hasFeature("EVENT_IDX");
    return {
      flags,
      slot,
      position: !isNamed ? undefined : place & EVENT.wrap ? slot : slot + size,
    };
  }

  #interruptsWithin(from: number, count: number): boolean {
    const { flags, position } = this.#events();
    if (position === undefined) return flags !== EVENTS.off;
    return this.#distance(from, position) < count;
  }

  #chainAt(position: number): Offer {
    const offer: Offer = { head: 0, buffers: [], descriptors: [], indirect: false };
    offer.problem = this.#walk(offer, position);
    return offer;
  }

  /** Follows a chain along the ring, adding to `offer` until it ends or goes wrong. */
  #walk(offer: Offer, first: number): Problem | undefined {
    const { memory, setup: { size } } = this.context;
    for (let position = first; position < first + size; position++) {
      const name = `descriptor ${position % size}`;
      if (!this.#isAvailable(position)) {
        return breach("descriptor-not-available", `NEXT leads to ${name}, which is not available`);
      }
      const at = this.#descriptorAt(position);
      const flags = this.#flagsOf(at);
      const buffer = readBuffer(memory, at, flags);
      offer.descriptors.push(position % size);
      offer.head = memory.readInt(at + PACKED_DESCRIPTOR.id, 2);
      if (flags & FLAG.indirect) {
        offer.indirect = true;
        const isChained = position > first || (flags & FLAG.next) !== 0;
        return checkIndirect(this.context, name, buffer, isChained) ?? this.#list(offer, buffer);
      }
      offer.buffers.push(buffer);
      if (!(flags & FLAG.next)) return undefined;
    }
    const loop = `the chain from descriptor ${first % size} loops: all ${size} have NEXT`;
    return breach("descriptor-loop", loop);
  }

  #list(offer: Offer, table: Buffer): Problem | undefined {
    let stray: Problem | undefined;
    for (let index = 0; index < table.length / DESCRIPTOR_SIZE; index++) {
      const at = table.address + index * DESCRIPTOR_SIZE;
      const flags = this.#flagsOf(at);
      if (flags & FLAG.indirect) {
        return breach("indirect-nested", `indirect descriptor ${index} points to another table`);
      }
      if (flags & ~FLAG.write) {
        stray ??= breach("indirect-flags", `indirect descriptor ${index} has flags ${hex(flags)}`);
      }
      offer.buffers.push(readBuffer(this.context.memory, at, flags));
    }
    offer.remark = stray;
    return undefined;
  }
}
