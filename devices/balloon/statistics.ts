/** The statistics queue: the device keeps the driver's one buffer, and uses it to ask for more. */

import { viewOf } from "../../runtime/bytes.ts";
import type { Chain, Problem, Supply, VirtioContext } from "../virtio/definition.ts";

export const STATISTICS_QUEUE = 2;
export const ENTRY_SIZE = 10;
const MAX_ENTRIES = 256;

/** In the order of their tags. */
const NAMES = [
  "swappedIn",
  "swappedOut",
  "majorFaults",
  "minorFaults",
  "free",
  "total",
  "available",
  "caches",
  "hugePageAllocations",
  "hugePageFailures",
] as const;

/** What a guest says of its memory: bytes, but for the faults and the huge pages, which are counts. */
export type MemoryStatistics = Partial<Record<typeof NAMES[number], number>>;

export class StatisticsQueue {
  latest: MemoryStatistics | undefined;
  #kept: Chain | undefined;
  #tags: string | undefined;
  /** Whether the next buffer answers a question. The first one is old, or not even filled in. */
  #asked = false;
  #answer: PromiseWithResolvers<MemoryStatistics> | undefined;

  constructor(private readonly device: VirtioContext) {}

  ask(): Promise<MemoryStatistics> {
    this.#answer ??= Promise.withResolvers();
    this.device.wake(STATISTICS_QUEUE);
    return this.#answer.promise;
  }

  available(supply: Supply): void {
    for (let chain; (chain = supply.take());) {
      if (this.#kept) {
        this.#report("balloon-stats-buffers", "a second buffer was offered");
        this.#kept.use();
      }
      this.#kept = chain;
      this.#read(chain);
    }
    if (!this.#answer || !this.#kept) return;
    this.#asked = true;
    this.#kept.use();
    this.#kept = undefined;
  }

  diagnose(): Problem[] {
    const { device } = this;
    if (this.#kept || !device.hasFeature("STATS_VQ") || device.waiting(STATISTICS_QUEUE)) return [];
    const message = "the driver owes the device a buffer of statistics";
    return [{ rule: "balloon-stats-missing", message, queue: STATISTICS_QUEUE }];
  }

  /** The chain is cancelled. A question stands until a driver answers it. */
  reset(): void {
    this.#kept = this.#tags = undefined;
    this.#asked = false;
  }

  #read(chain: Chain): void {
    if (chain.readableLength % ENTRY_SIZE) {
      this.#report("balloon-stats-length", `the buffer has ${chain.readableLength} bytes`);
    }
    if (!this.#asked) return;
    const view = viewOf(chain.read(MAX_ENTRIES * ENTRY_SIZE));
    const values = new Map<number, number>();
    for (let at = 0; at + ENTRY_SIZE <= view.byteLength; at += ENTRY_SIZE) {
      values.set(view.getUint16(at, true), Number(view.getBigUint64(at + 2, true)));
    }
    const tags = [...values.keys()].sort((a, b) => a - b).join(", ");
    if (tags !== (this.#tags ??= tags)) {
      this.#report("balloon-stats-changed", `the tags were ${this.#tags}, and are now ${tags}`);
    }
    const known = [...values].filter(([tag]) => tag < NAMES.length);
    this.latest = Object.fromEntries(known.map(([tag, value]) => [NAMES[tag], value]));
    this.#asked = false;
    this.#answer?.resolve({ ...this.latest });
    this.#answer = undefined;
  }

  #report(rule: string, what: string): void {
    this.device.report(rule, what, STATISTICS_QUEUE);
  }
}
