/**
 * Guest time: the host's, less the time spent paused.
 *
 * A sleeping guest's time waits at its next timer until the host wakes it, and the lag is made up by
 * cutting its next sleeps short. So the host may oversleep, and the guest still misses no tick.
 */

import { guarded } from "./events.ts";
import type { Clock, Timer } from "./machine.ts";

export const NS_PER_MS = 1e6;

/** Beyond this, replaying every tick is not worth it, and the guest's time leaps. */
const LONGEST_LAG = 250 * NS_PER_MS;

interface Alarm {
  deadline: number;
  readonly callback: () => unknown;
}

/** What the clock needs from whoever runs the guest. */
export interface ClockOwner {
  /** A timer is now due before all the others. */
  deadlineAdvanced(deadline: number): void;
  fail(error: unknown): void;
}

export class GuestClock implements Clock {
  readonly #owner: ClockOwner;
  readonly #createdAt = Date.now();
  readonly #armed = new Set<Alarm>();
  #ticking = false;
  /** Guest time when the clock last started or stopped, and the host's when it last started. */
  #banked = 0;
  #startedAt = 0;
  #lag = 0;
  /** While the guest sleeps, the time that it may not pass. */
  #ceiling = Infinity;
  #nextDeadline = Infinity;

  constructor(owner: ClockOwner) {
    this.#owner = owner;
  }

  /** No timer is due before this. It is too early for a while after a timer is put off. */
  get nextDeadline(): number {
    return this.#nextDeadline;
  }

  now(): number {
    return this.#ticking ? Math.min(this.#hostTime() - this.#lag, this.#ceiling) : this.#banked;
  }

  wallTime(): number {
    return this.#createdAt + Math.floor(this.now() / NS_PER_MS);
  }

  timer(callback: () => void): Timer {
    const alarm: Alarm = { deadline: Infinity, callback };
    const armed = this.#armed;
    const cancel = (): void => void armed.delete(alarm);
    return {
      get deadline(): number | undefined {
        return armed.has(alarm) ? alarm.deadline : undefined;
      },
      set: (deadline) => deadline === undefined ? cancel() : this.#arm(alarm, deadline),
      cancel,
    };
  }

  start(): void {
    this.#startedAt = performance.now();
    this.#ticking = true;
  }

  stop(): void {
    this.#banked = this.now();
    this.#ticking = false;
    this.catchUp();
  }

  /** The guest waits for its next timer. Returns how long that takes the host: 0 if it lags. */
  sleep(): number {
    const deadline = Math.ceil(this.#nextDeadline);
    const delay = Math.max(0, deadline - this.now());
    const skipped = Math.min(delay, this.#lag);
    this.#lag -= skipped;
    if (delay > skipped) this.#ceiling = deadline;
    return delay - skipped;
  }

  /** Ends a sleep. Whatever the host overslept becomes lag. */
  wake(): void {
    if (this.#ceiling === Infinity) return;
    this.#lag = Math.min(Math.max(0, this.#hostTime() - this.#ceiling), LONGEST_LAG);
    this.#ceiling = Infinity;
  }

  /** Leaps to the host's time, so that what comes from outside does not reach the guest early. */
  catchUp(): void {
    this.#lag = 0;
    this.#ceiling = Infinity;
  }

  /** Fires the timers due by `now`, earliest first. Each fires once, so none can starve the guest. */
  fireDue(now: number): void {
    if (now < this.#nextDeadline) return;
    const due = [...this.#armed].filter((alarm) => alarm.deadline <= now);
    for (const alarm of due.sort((a, b) => a.deadline - b.deadline)) {
      // An earlier callback may have paused the guest, or changed this timer.
      if (this.#ticking && alarm.deadline <= now && this.#armed.delete(alarm)) {
        guarded(alarm.callback, (error) => this.#owner.fail(error));
      }
    }
    this.#nextDeadline = Infinity;
    for (const { deadline } of this.#armed) {
      this.#nextDeadline = Math.min(this.#nextDeadline, deadline);
    }
  }

  #hostTime(): number {
    return this.#banked + Math.floor((performance.now() - this.#startedAt) * NS_PER_MS);
  }

  #arm(alarm: Alarm, deadline: number): void {
    if (typeof deadline !== "number" || Number.isNaN(deadline)) {
      throw new RangeError(`a deadline is a number of nanoseconds, not ${deadline}`);
    }
    alarm.deadline = deadline;
    this.#armed.add(alarm);
    if (deadline >= this.#nextDeadline) return;
    this.#nextDeadline = deadline;
    this.#owner.deadlineAdvanced(deadline);
  }
}
