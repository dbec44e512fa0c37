/**
 * Waits for a ring's kicks. The poller's thread takes longer to pass one on than a small request
 * takes to serve. So while kicks follow one another closely, this thread waits for them itself.
 */

import { clearImmediate, setImmediate } from "node:timers";
import { type Interest, POLL, pollNow, takeEvent, type Watch, watch } from "../../host/poller.ts";

/** How long it holds this thread up for the next kick, or leaves one unheard while it is busy. */
const LINGER_MS = 2;
/** After waiting in vain, it leaves more and more kicks to the poller, up to this many. */
const LONGEST_RESPITE = 64;

export interface Kicked {
  kicked(): void;
  /** Whether holding the thread up would delay nothing. Without this, it is never held up. */
  isIdle?(): boolean;
}

export class Kicks {
  readonly #interests: readonly Interest[];
  readonly #owner: Kicked;
  readonly #watch: Watch;
  #isLingering = false;
  #turn: ReturnType<typeof setImmediate> | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #respite = 0;
  #skipped = 0;

  constructor(fd: number, owner: Kicked) {
    this.#interests = [{ fd, events: POLL.IN }];
    this.#owner = owner;
    this.#watch = watch(() => this.#isLingering ? [] : this.#interests, () => {
      this.#isLingering = owner.isIdle !== undefined && this.#skipped++ >= this.#respite;
      this.#take();
    });
  }

  /** The driver has been given something, so its next kick may be near. */
  expect(): void {
    if (this.#isLingering) this.#turn ??= setImmediate(() => this.#linger());
  }

  stop(): void {
    this.#leaveToPoller();
    this.#watch.stop();
  }

  #take(): void {
    const outcome = takeEvent(this.#interests[0].fd);
    if (outcome === "ended") return this.stop();
    if (outcome === "set") this.#owner.kicked();
    this.expect();
  }

  #linger(): void {
    this.#turn = undefined;
    const isIdle = this.#owner.isIdle!();
    if (pollNow(this.#interests, isIdle ? LINGER_MS : 0)[0]) {
      if (isIdle) this.#respite = 0;
      clearTimeout(this.#timer);
      this.#timer = undefined;
      this.#take();
    } else if (isIdle) {
      this.#respite = Math.min(2 * this.#respite + 1, LONGEST_RESPITE);
      this.#leaveToPoller();
    } else this.#timer ??= setTimeout(() => this.#leaveToPoller(), LINGER_MS);
  }

  #leaveToPoller(): void {
    clearImmediate(this.#turn);
    clearTimeout(this.#timer);
    this.#turn = this.#timer = undefined;
    this.#isLingering = false;
    this.#skipped = 0;
    this.#watch.refresh();
  }
}
