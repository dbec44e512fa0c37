/**
 * Hypercalls in batches.
 *
 * Unmapping a large file changes hundreds of page table entries, and an exit for each would be
 * dear. None of them is urgent, so the Guest leaves the calls in a ring in `lguest_data`, and the
 * Host makes them, in order, before the next real one. A Guest that finds the ring full just makes
 * a real call, which empties it.
 */

import { RING_SLOTS, SLOT_FREE } from "../../lguest/abi.ts";
import type { Guest } from "../../lguest/guest.ts";

export class AsyncRing {
  /** The slot to look at next. The Guest has a cursor of its own, and neither sees the other's. */
  cursor = 0;
  isDraining = false;

  constructor(private readonly guest: Guest) {}

  drain(perform: (number: number, args: number[]) => void): void {
    const { guest } = this;
    const { vm: { memory }, abi: { slotWords } } = guest;
    const [statuses, slots] = [guest.addressOf("slotStatus"), guest.addressOf("slots")];
    if (statuses === undefined || slots === undefined) return;
    this.isDraining = true;
    try {
      for (let count = 0; count < RING_SLOTS; count++) {
        const status = statuses + this.cursor;
        if (memory.readInt(status, 1) === SLOT_FREE) break;
        const slot = slots + this.cursor * 4 * (1 + slotWords.length);
        const word = (index: number): number => memory.readInt(slot + 4 * index, 4);
        this.cursor = (this.cursor + 1) % RING_SLOTS;
        guest.counters.batchedHypercalls++;
        perform(word(0), slotWords.map(word));
        memory.writeInt(status, 1, SLOT_FREE);
      }
    } finally {
      this.isDraining = false;
    }
  }
}
