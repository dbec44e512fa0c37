import type { Clock, Timer } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";

/** Periodic ticks come no closer than this, in nanoseconds, so the guest runs between them. */
const SHORTEST_GAP = 100_000;
/** Ticks that a busy host made late are made up for, unless they are later than this. */
const LONGEST_BACKLOG = 500_000_000;

const STATE = saved.object({
  due: saved.finite(),
  period: saved.optional(saved.finite(1)),
  lastTick: saved.number,
  owed: saved.optional(saved.finite()),
  deadline: saved.deadline,
});

export interface TickTarget {
  /** Whether a tick now would change anything. */
  wouldNotice(): boolean;
  tick(): void;
}

/** The interrupts of a counter. It sleeps while they would go unnoticed, until `wake` is called. */
export class Ticker {
  readonly #timer: Timer;
  /** When the next tick should come by the counter. */
  #due = 0;
  #period: number | undefined;
  #lastTick = -Infinity;
  /** While it sleeps, the number of late ticks that it still has to make up for. */
  #owed: number | undefined;

  constructor(private readonly clock: Clock, private readonly target: TickTarget) {
    this.#timer = clock.timer(() => this.#fire());
  }

  /** Ticks at the time `first`, and then every `period` if there is one. */
  start(first: number, period?: number): void {
    this.#due = first;
    this.#period = period;
    this.#owed = undefined;
    this.#arm();
  }

  stop(): void {
    this.#owed = undefined;
    this.#timer.cancel();
  }

  /** Gives a tick that is due now, so that a guest that looks never finds it missing. */
  poll(): void {
    const { deadline } = this.#timer;
    if (deadline !== undefined && this.clock.now() >= deadline) this.#fire();
  }

  wake(): void {
    if (this.#owed === undefined || !this.#period || !this.target.wouldNotice()) return;
    const missed = Math.floor((this.clock.now() - this.#due) / this.#period) + 1;
    this.start(this.#due + (missed - this.#owed) * this.#period, this.#period);
  }

  save(): unknown {
    return {
      due: this.#due,
      period: this.#period,
      lastTick: this.#lastTick,
      owed: this.#owed,
      deadline: this.#timer.deadline,
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.#due = state.due;
    this.#period = state.period;
    this.#lastTick = state.lastTick;
    this.#owed = state.owed;
    this.#timer.set(state.deadline);
  }

  #arm(): void {
    const earliest = this.#period ? this.#lastTick + SHORTEST_GAP : 0;
    // Periodic ticks may be counted, but whoever sets them one by one goes by a clock.
    this.#timer.set(Math.ceil(Math.max(this.#due, earliest)), { mayBeLate: !this.#period });
  }

  #fire(): void {
    this.stop();
    const period = this.#period;
    if (!period) return this.target.tick();
    const now = this.clock.now();
    const behind = Math.floor((now - this.#due) / period);
    const owed = Math.min(behind, Math.floor(LONGEST_BACKLOG / period));
    if (this.target.wouldNotice()) {
      this.#lastTick = now;
      this.start(this.#due + (behind - owed + 1) * period, period);
      this.target.tick();
    } else {
      this.#owed = owed;
    }
  }
}
