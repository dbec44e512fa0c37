/**
 * Guest time as the host's, less the time spent paused.
 *
 * A sleeping guest's time waits at its next timer until the host wakes it, and the lag is made up by
 * cutting its next sleeps short. So the host may oversleep, and the guest still misses no tick.
 */

import { GuestClock, LONGEST_LAG, NS_PER_MS } from "./clock.ts";

export class HostClock extends GuestClock {
  readonly isVirtual = false;
  #ticking = false;
  /** Guest time when the clock last started or stopped, and the host's when it last started. */
  #banked = 0;
  #startedAt = 0;
  #lag = 0;
  /** While the guest sleeps, the time that it may not pass. */
  #ceiling = Infinity;

  now(): number {
    return this.#ticking ? Math.min(this.#hostTime() - this.#lag, this.#ceiling) : this.#banked;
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
  sleep(slack = 0): number {
    const deadline = Math.ceil(this.deadlineWith(slack));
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

  protected setNow(time: number): void {
    this.#banked = time;
  }

  #hostTime(): number {
    return this.#banked + Math.floor((performance.now() - this.#startedAt) * NS_PER_MS);
  }
}
