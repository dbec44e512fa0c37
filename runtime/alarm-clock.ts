/** Brings the run loop back through the host's event loop, now or after a sleep. */

import { clearImmediate, setImmediate } from "node:timers";

/** In milliseconds: host timers wait at least one, and then ring this much too late. */
const TIMER_LATENESS = 1.25;
const neverNotified = new Int32Array(new SharedArrayBuffer(4));

export class AlarmClock {
  readonly #ring: () => void;
  #immediate: ReturnType<typeof setImmediate> | undefined;
  #timeout: ReturnType<typeof setTimeout> | undefined;

  constructor(callback: () => void) {
    this.#ring = () => {
      this.#immediate = this.#timeout = undefined;
      callback();
    };
  }

  /** Rings on the event loop's next turn, and cuts short a sleep. */
  soon(): void {
    if (this.#immediate !== undefined) return;
    this.cancel();
    this.#immediate = setImmediate(this.#ring);
  }

  /** Rings after `delay` milliseconds, or up to one later: to ring twice would double the cost. */
  after(delay: number, mayBlock: boolean): void {
    if (this.#immediate !== undefined) return;
    this.cancel();
    if (delay > TIMER_LATENESS) {
      this.#timeout = setTimeout(this.#ring, Math.ceil(delay - TIMER_LATENESS));
      return;
    }
    // Too short for a timer. Blocking costs no CPU time, and takes no longer than a slice would.
    if (delay > 0 && mayBlock) Atomics.wait(neverNotified, 0, 0, delay);
    this.soon();
  }

  cancel(): void {
    if (this.#immediate !== undefined) clearImmediate(this.#immediate);
    if (this.#timeout !== undefined) clearTimeout(this.#timeout);
    this.#immediate = this.#timeout = undefined;
  }
}
