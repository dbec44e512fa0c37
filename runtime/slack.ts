/**
 * How late the timers that allow it may fire. A kernel that sets each tick by its clock does the
 * work of all the missed ones in the next, so fewer ticks are less work.
 */

import { NS_PER_MS } from "./clock.ts";
import type { CpuStats } from "./roles.ts";

/** A halted guest's timer is late by this share of the time for which no process has run. */
const DORMANT_SHARE = 1 / 32;
const LONGEST_ASLEEP = 40 * NS_PER_MS;
/** A guest is on new ground while it has had this many blocks decoded within this time. */
const MANY_BLOCKS = 64;
const LATELY = 8 * NS_PER_MS;
const ON_NEW_GROUND = 20 * NS_PER_MS;

export class Slack {
  #userEntries = 0;
  /** When a process last ran or input came; never, for a guest that has no processes. */
  #activeAt = Infinity;
  /** The count of decoded blocks at one recent time, and whether it grew fast until then. */
  #mark = { blocks: 0, time: 0, wasFast: false };

  noteInput(now: number): void {
    if (this.#userEntries > 0) this.#activeAt = now;
  }

  /** For a guest that has just halted. */
  asleep({ userEntries, blocksDecoded }: CpuStats, now: number): number {
    if (userEntries !== this.#userEntries) this.#activeAt = now;
    this.#userEntries = userEntries;
    this.#mark = { blocks: blocksDecoded, time: now, wasFast: false };
    const dormant = Math.max(0, now - this.#activeAt);
    return Math.min(Math.floor(DORMANT_SHARE * dormant), LONGEST_ASLEEP);
  }

  /** Code runs so slowly the first time that ticks would come every few thousand instructions. */
  awake({ blocksDecoded }: CpuStats, now: number): number {
    const isFast = blocksDecoded - this.#mark.blocks >= MANY_BLOCKS;
    if (isFast || now - this.#mark.time > LATELY) {
      this.#mark = { blocks: blocksDecoded, time: now, wasFast: isFast };
    }
    return this.#mark.wasFast ? ON_NEW_GROUND : 0;
  }
}
