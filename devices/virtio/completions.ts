/** Gives chains back to the driver in batches, with one interrupt at most for each queue. */

import type { Events, Machine } from "../../runtime/machine.ts";
import { type Decoder, summarizeUsed } from "./inspect.ts";
import type { Request, Virtqueue } from "./virtqueue.ts";

/** A device is busy after this many batches, each within this much guest time of the last. */
const BUSY = { batches: 32, gap: 20e6 };

/** The chains that are in a queue's used ring, and that the driver has yet to be shown. */
interface Batch {
  readonly queue: Virtqueue;
  readonly events: Events["used"][];
  silently: boolean;
}

export class Completions {
  #batches: Batch[] = [];
  #streak = 0;
  #publishedAt = 0;

  constructor(
    private readonly vm: Machine,
    private readonly name: string,
    private readonly device: Decoder,
  ) {}

  /** Whether requests are streaming through at this moment. */
  get isBusy(): boolean {
    return this.vm.state === "running" && this.#streak >= BUSY.batches &&
      this.#isRecent(this.vm.clock.now());
  }

  add(queue: Virtqueue, request: Request, written: number, silently: boolean): void {
    const { index } = queue;
    const told = this.device.transport.usedLength?.(index, request.readable.length, written);
    const batch = this.#batchOf(queue);
    batch.silently ||= silently;
    const used = queue.use(request, told ?? written);
    if (!this.vm.hasListeners("used")) return;
    const { offer: { head }, length } = used;
    const summary = summarizeUsed(this.device, index, used);
    batch.events.push({ device: this.name, queue: index, head, length, summary });
  }

  /** The queue has been reset. */
  forget(queue: Virtqueue): void {
    this.#batches = this.#batches.filter((batch) => batch.queue !== queue);
  }

  publish(): void {
    const { vm, name: device } = this;
    while (this.#batches.length > 0) {
      const { queue: { index, state, ring }, events, silently } = this.#batches.shift()!;
      const now = vm.clock.now();
      this.#streak = this.#isRecent(now) ? this.#streak + 1 : 1;
      this.#publishedAt = now;
      const outcome = !ring!.publish() ? "suppressed" : silently ? "lost" : "sent";
      state.lastInterrupt = outcome;
      state.lastWish = ring!.wish();
      if (outcome === "sent") {
        state.counts.interrupts++;
        this.device.transport.interrupt(index);
      }
      for (const event of events) vm.emit("used", event);
      if (vm.hasListeners("interrupt")) vm.emit("interrupt", { device, queue: index, outcome });
    }
  }

  #isRecent(now: number): boolean {
    return Math.abs(now - this.#publishedAt) < BUSY.gap;
  }

  #batchOf(queue: Virtqueue): Batch {
    for (const batch of this.#batches) if (batch.queue === queue) return batch;
    const batch = { queue, events: [], silently: false };
    this.#batches.push(batch);
    return batch;
  }
}
