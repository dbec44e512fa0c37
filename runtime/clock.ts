/** Guest time: the host's, less the time spent paused. */

import { guarded } from "./events.ts";
import type { Clock, Timer } from "./machine.ts";

export const NS_PER_MS = 1e6;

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
  #nextDeadline = Infinity;

  constructor(owner: ClockOwner) {
    this.#owner = owner;
  }

  /** No timer is due before this. It is too early for a while after a timer is put off. */
  get nextDeadline(): number {
    return this.#nextDeadline;
  }

  now(): number {
    if (!this.#ticking) return this.#banked;
    return this.#banked + Math.floor((performance.now() - this.#startedAt) * NS_PER_MS);
  }

  wallTime(): number {
    return this.#createdAt + Math.floor(this.now() / NS_PER_MS);
  }

  timer(callback: () => void): Timer {
    const alarm: Alarm = { deadline: Infinity, callback };
    return {
      set: (deadline) => this.#arm(alarm, deadline),
      cancel: () => void this.#armed.delete(alarm),
    };
  }

  start(): void {
    this.#startedAt = performance.now();
    this.#ticking = true;
  }

  stop(): void {
    this.#banked = this.now();
    this.#ticking = false;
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
