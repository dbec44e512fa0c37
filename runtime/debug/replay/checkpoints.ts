/**
 * The states that a machine can go back to. Any moment between two of them is reached by running
 * on from the earlier, so they can be thinned out: densely near where the guest is, sparsely afar.
 */

import type { Parts } from "../../parts.ts";
import { captureRam, extraBytes, type RamImage, rewindRam } from "../snapshot/ram-image.ts";
import { captureState, type MachineState, restoreState } from "../snapshot/state.ts";
import type { Log } from "./log.ts";

/** A checkpoint comes after at least this many instructions, and this many times the last's cost. */
const SPACING = { instructions: 20_000_000, cost: 10 };
/** With no more than the fewest, it is the oldest that goes, and history starts later. */
const COUNT = { fewest: 3, most: 64 };
const BYTES_PER_PAGE_SLOT = 8;

export interface Checkpoint {
  readonly instructions: number;
  readonly state: MachineState;
  readonly ram: RamImage;
  /** Where each log stood. */
  readonly cursors: readonly number[];
  /** What it takes beyond the one before. The oldest is free. */
  bytes: number;
}

export class Checkpoints {
  readonly #parts: Parts;
  readonly #logs: readonly Log[];
  readonly #limit: number;
  readonly #ownsLogs: boolean;
  #all: Checkpoint[] = [];
  /** In the host's milliseconds. */
  #notBefore = 0;
  #logBytesAtLast = 0;

  /** Logs that it does not own, such as a recording's, neither count nor are cut. */
  constructor(parts: Parts, logs: readonly Log[], limit: number, ownsLogs: boolean) {
    this.#parts = parts;
    this.#logs = logs;
    this.#limit = limit;
    this.#ownsLogs = ownsLogs;
    this.take();
  }

  get start(): number {
    return this.#all[0].instructions;
  }

  get bytes(): number {
    return this.#all.reduce((sum, { bytes }) => sum + bytes, this.#logBytes);
  }

  /** The last one before a count, or else the first. */
  before(instructions: number): Checkpoint {
    return this.#all.findLast((other) => other.instructions < instructions) ?? this.#all[0];
  }

  takeIfDue(): void {
    const gap = this.#parts.vm.instructions - this.#all.at(-1)!.instructions;
    const isDue = gap >= SPACING.instructions && performance.now() >= this.#notBefore;
    if (isDue || this.#logBytes - this.#logBytesAtLast >= this.#headroom) this.take();
  }

  take(): void {
    const began = performance.now();
    const { instructions, memory } = this.#parts.vm;
    const index = this.#all.findLastIndex((other) => other.instructions <= instructions) + 1;
    this.#all.splice(index, 0, {
      instructions,
      state: captureState(this.#parts, "history"),
      ram: captureRam(memory, this.#all[index - 1]?.ram),
      cursors: this.#logs.map(({ cursor }) => cursor),
      bytes: 0,
    });
    this.#weigh(index);
    this.#weigh(index + 1);
    this.#thin();
    this.#logBytesAtLast = this.#logBytes;
    const ended = performance.now();
    this.#notBefore = ended + SPACING.cost * (ended - began);
  }

  restore({ state, ram, cursors }: Checkpoint): Promise<void> {
    this.#logs.forEach((log, index) => log.cursor = cursors[index]);
    return restoreState(this.#parts, state, "history", () => rewindRam(this.#parts.vm.memory, ram));
  }

  /** The machine takes another way from here. */
  dropFuture(): void {
    const { instructions, clock } = this.#parts.vm;
    this.#all = this.#all.filter((other) =>
      other.instructions <= instructions && other.state.time <= clock.now() &&
      other.cursors.every((cursor, index) => cursor <= this.#logs[index].cursor)
    );
  }

  /** The room that is left for the log to grow into, from one checkpoint to the next. */
  get #headroom(): number {
    return this.#limit / 4;
  }

  get #logBytes(): number {
    return this.#ownsLogs ? this.#logs.reduce((sum, { bytes }) => sum + bytes, 0) : 0;
  }

  #weigh(index: number): void {
    const [before, checkpoint] = [this.#all[index - 1], this.#all[index]];
    if (!checkpoint) return;
    const { ram, state } = checkpoint;
    const fixed = state.modules.reduce((sum, { state }) => sum + state.length, 0) +
      ram.length * BYTES_PER_PAGE_SLOT;
    checkpoint.bytes = before ? fixed + extraBytes(ram, before.ram) : 0;
  }

  #thin(): void {
    const all = this.#all;
    while (
      all.length > COUNT.most || (all.length > 1 && this.bytes > this.#limit - this.#headroom)
    ) {
      const index = this.#leastUseful();
      all.splice(index, 1);
      this.#weigh(index);
      if (index > 0 || !this.#ownsLogs) continue;
      this.#logs.forEach((log, which) => log.dropBefore(all[0].cursors[which]));
    }
  }

  #leastUseful(): number {
    const all = this.#all;
    const here = this.#parts.vm.instructions;
    const isCrowded = all.length <= COUNT.fewest || this.#logBytes > this.#limit / 2;
    // In the past, the guest stands on the oldest one until it has passed the next.
    if (isCrowded) return all[1].instructions <= here ? 0 : all.length - 1;
    const losses = all.slice(1, -1).map(({ instructions }, before) =>
      (all[before + 2].instructions - all[before].instructions) /
      (Math.abs(here - instructions) + 1)
    );
    return 1 + losses.indexOf(Math.min(...losses));
  }
}
