/** The guest's timers and date. Where its time comes from is for a subclass to say. */

import { guarded } from "./events.ts";
import type { Clock, Timer } from "./machine.ts";

export const NS_PER_MS = 1e6;
/** A guest this far behind the host's time does not make it all up tick by tick. */
export const LONGEST_LAG = 250 * NS_PER_MS;

interface Alarm {
  deadline: number;
  mayBeLate: boolean;
  /** Of two timers with one deadline, the older fires first, whichever was set first. */
  readonly serial: number;
  readonly callback: () => unknown;
}

/** What the clock needs from whoever runs the guest. */
export interface ClockOwner {
  /** A timer is now due before all the others. */
  deadlineAdvanced(deadline: number): void;
  fail(error: unknown): void;
}

export abstract class GuestClock implements Clock {
  readonly #owner: ClockOwner;
  readonly #armed = new Set<Alarm>();
  #timersMade = 0;
  #nextDeadline = Infinity;
  /** The date at time 0. */
  #epoch = Date.now();

  constructor(owner: ClockOwner) {
    this.#owner = owner;
  }

  abstract readonly isVirtual: boolean;
  abstract now(): number;
  /** The guest begins, or ceases, to run. */
  abstract start(): void;
  abstract stop(): void;
  protected abstract setNow(time: number): void;

  /** No timer is due before this. It is too early for a while after a timer is put off. */
  get nextDeadline(): number {
    return this.#nextDeadline;
  }

  wallTime(): number {
    return this.#epoch + Math.floor(this.now() / NS_PER_MS);
  }

  /** Sets the time and the date of a guest that is not running. */
  set(time: number, wallTime: number): void {
    this.setNow(time);
    this.#epoch = wallTime - Math.floor(time / NS_PER_MS);
  }

  timer(callback: () => void): Timer {
    const alarm: Alarm = {
      deadline: Infinity,
      mayBeLate: false,
      serial: this.#timersMade++,
      callback,
    };
    const armed = this.#armed;
    const cancel = (): void => void armed.delete(alarm);
    return {
      get deadline(): number | undefined {
        return armed.has(alarm) ? alarm.deadline : undefined;
      },
      set: (deadline, options) => {
        alarm.mayBeLate = options?.mayBeLate ?? false;
        if (deadline === undefined) cancel();
        else this.#arm(alarm, deadline);
      },
      cancel,
    };
  }

  /** Fires the timers due by `now`, earliest first. Each fires once, so none can starve the guest. */
  fireDue(now: number, mayFire: () => boolean): void {
    if (now < this.#nextDeadline) return;
    const due = [...this.#armed].filter((alarm) => alarm.deadline <= now);
    for (const alarm of due.sort((a, b) => a.deadline - b.deadline || a.serial - b.serial)) {
      // An earlier callback may have changed this timer.
      if (mayFire() && alarm.deadline <= now && this.#armed.delete(alarm)) {
        guarded(alarm.callback, (error) => this.#owner.fail(error));
      }
    }
    this.#nextDeadline = Infinity;
    for (const { deadline } of this.#armed) {
      this.#nextDeadline = Math.min(this.#nextDeadline, deadline);
    }
  }

  /** When a timer must fire next, if those that may be late are given `slack` more. */
  deadlineWith(slack: number): number {
    if (slack === 0) return this.#nextDeadline;
    const latest = ({ deadline, mayBeLate }: Alarm): number => deadline + (mayBeLate ? slack : 0);
    return Math.min(...Array.from(this.#armed, latest));
  }

  /** The earliest deadline that a timer can be given now. */
  protected earliestDeadline(): number {
    return -Infinity;
  }

  #arm(alarm: Alarm, deadline: number): void {
    if (typeof deadline !== "number" || Number.isNaN(deadline)) {
      throw new RangeError(`a deadline is a number of nanoseconds, not ${deadline}`);
    }
    alarm.deadline = Math.max(deadline, this.earliestDeadline());
    this.#armed.add(alarm);
    if (alarm.deadline >= this.#nextDeadline) return;
    this.#nextDeadline = alarm.deadline;
    this.#owner.deadlineAdvanced(alarm.deadline);
  }
}
