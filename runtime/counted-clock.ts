/** Guest time as a count of what the guest has done, so that it is the same on every run. */

import { type ClockOwner, GuestClock, LONGEST_LAG, NS_PER_MS } from "./clock.ts";

// Recordings depend on both figures.
const NS_PER_INSTRUCTION = 2;
/** As on an ISA bus. A guest that polls a timer's port then waits about as long as it means to. */
const NS_PER_BUS_ACCESS = 1000;

export interface CountedClockOwner extends ClockOwner {
  retired(): number;
  /** Whether the caller is the guest or the machine's own work, and not a script. */
  isInside(): boolean;
}

export class CountedClock extends GuestClock {
  /** Idle time is skipped. Otherwise it takes as long as it does on the host. */
  readonly isVirtual: boolean;
  readonly #owner: CountedClockOwner;
  /** The time that did not go on instructions. */
  #offset = 0;
  /** The host's time less the guest's, when the guest keeps pace. */
  #hostLead = 0;

  constructor(owner: CountedClockOwner, isVirtual: boolean) {
    super(owner);
    this.isVirtual = isVirtual;
    this.#owner = owner;
  }

  now(): number {
    return this.#offset + NS_PER_INSTRUCTION * this.#owner.retired();
  }

  start(): void {
    this.#hostLead = hostTime() - this.now();
  }

  stop(): void {}

  countBusAccess(): void {
    this.#offset += NS_PER_BUS_ACCESS;
  }

  /** How many more instructions make the next timer due: at least one. */
  instructionsToDeadline(): number {
    return Math.max(1, Math.ceil((this.nextDeadline - this.now()) / NS_PER_INSTRUCTION));
  }

  /** Lets an idle guest's time pass, as far as `time` or the next timer. False if none passed. */
  leap(time: number): boolean {
    const gap = Math.ceil(Math.min(time, this.nextDeadline)) - this.now();
    if (gap <= 0 || !Number.isSafeInteger(this.now() + gap)) return false;
    this.#offset += gap;
    return true;
  }

  /** The time that it would be if the guest had kept pace with the host, within reason. */
  pacedTime(): number {
    const [host, now] = [hostTime(), this.now()];
    const time = Math.min(Math.max(now, host - this.#hostLead), now + LONGEST_LAG);
    this.#hostLead = host - time;
    return time;
  }

  protected setNow(time: number): void {
    this.#offset += time - this.now();
  }

  /** Otherwise, when it fired would depend on whether the guest was being stepped. */
  protected override earliestDeadline(): number {
    return this.#owner.isInside() ? this.now() + 1 : -Infinity;
  }
}

function hostTime(): number {
  return Math.floor(performance.now() * NS_PER_MS);
}
