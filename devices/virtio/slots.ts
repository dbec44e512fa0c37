/** Which chain each slot of a ring stands for. */

import type { ChainInfo, QueueInfo, Slot } from "../../runtime/machine.ts";

export function slotsOf(info: QueueInfo): (Slot | undefined)[] {
  const { layout, size, usedIndex, availIndex } = info;
  // A split ring holds one head for each chain. A packed one holds the descriptors themselves.
  const width = (chain: ChainInfo): number =>
    layout === "split" || chain.indirect ? 1 : chain.buffers.length || 1;
  const run = (state: Slot["state"]): Slot[] =>
    info[state].flatMap((chain) => new Array<Slot>(width(chain)).fill({ state, chain }));
  const slots = new Array<Slot | undefined>(size).fill(undefined);
  const place = (start: number, run: Slot[]): void =>
    run.forEach((slot, i) => slots[((start + i) % size + size) % size] = slot);
  if (size === 0) return slots;
  const [used, pending] = [run("used"), run("pending")];
  place(usedIndex - used.length, used);
  place(usedIndex, run("inFlight"));
  place(availIndex - pending.length, pending);
  return slots;
}
