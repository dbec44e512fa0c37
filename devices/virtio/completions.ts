/** Gives chains back to the driver in batches, with one interrupt at most for each queue. */

import type { Machine } from "../../runtime/machine.ts";
import { type Decoder, summarizeUsed } from "./inspect.ts";
import type { UsedChain } from "./queue-state.ts";
import type { Request, Virtqueue } from "./virtqueue.ts";

export class Completions {
  /** The chains that are in a used ring, and that the driver has yet to be shown. */
  readonly #batches = new Map<Virtqueue, { chains: UsedChain[]; silently: boolean }>();

  constructor(
    private readonly vm: Machine,
    private readonly name: string,
    private readonly device: Decoder,
  ) {}

  add(queue: Virtqueue, request: Request, written: number, silently: boolean): void {
    const batch = this.#batches.get(queue) ?? { chains: [], silently };
    const told = this.device.transport.usedLength?.(queue.index, request.readable.length, written);
    this.#batches.set(queue, batch);
    batch.silently ||= silently;
    batch.chains.push(queue.use(request, told ?? written));
  }

  /** The queue has been reset. */
  forget(queue: Virtqueue): void {
    this.#batches.delete(queue);
  }

  publish(): void {
    const { vm, name: device } = this;
    for (const [queue, { chains, silently }] of this.#batches) {
      const { index, state } = queue;
      this.#batches.delete(queue);
      const outcome = !queue.ring!.publish() ? "suppressed" : silently ? "lost" : "sent";
      state.lastInterrupt = outcome;
      state.lastWish = queue.ring!.wish();
      if (outcome === "sent") {
        state.counts.interrupts++;
        this.device.transport.interrupt(index);
      }
      for (const used of vm.hasListeners("used") ? chains : []) {
        const { offer: { head }, length } = used;
        const summary = summarizeUsed(this.device, index, used);
        vm.emit("used", { device, queue: index, head, length, summary });
      }
      if (vm.hasListeners("interrupt")) vm.emit("interrupt", { device, queue: index, outcome });
    }
  }
}
