/** Brings the run loop back through the host's event loop, now or after a sleep. */

import { clearImmediate, setImmediate } from "node:timers";

/** The shortest delay that a host timer keeps, in milliseconds. */
const TIMER_RESOLUTION = 1;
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

  /** Rings in about `delay` milliseconds, unless it is about to anyway. */
  after(delay: number): void {
    if (this.#immediate !== undefined) return;
    this.cancel();
    if (delay >= TIMER_RESOLUTION) {
      this.#timeout = setTimeout(this.#ring, Math.floor(delay));
      return;
    }
    // Too short for a timer. Blocking costs no CPU time, and takes no longer than a slice would.
    if (delay > 0) Atomics.wait(neverNotified, 0, 0, delay);
    this.soon();
  }

  cancel(): void {
    if (this.#immediate !== undefined) clearImmediate(this.#immediate);
    if (this.#timeout !== undefined) clearTimeout(this.#timeout);
    this.#immediate = this.#timeout = undefined;
  }
}
