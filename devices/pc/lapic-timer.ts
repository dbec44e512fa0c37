import type { Clock } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { Ticker, type TickTarget } from "./ticker.ts";

const DIVIDE_BITS = 0b1011;

const STATE = saved.object({
  initialCount: saved.u32,
  divideConfiguration: saved.int(0, DIVIDE_BITS),
  periodic: saved.flag,
  masked: saved.flag,
  expiry: saved.optional(saved.count),
  ticker: saved.unchecked,
});

/** The local APIC's timer. Undivided, it counts nanoseconds. */
export class LapicTimer {
  readonly ticker: Ticker;
  initialCount = 0;
  divideConfiguration = 0;
  #periodic = false;
  #masked = true;
  /** When the count first reaches zero; undefined while the timer is stopped. */
  #expiry: number | undefined;

  constructor(private readonly clock: Clock, target: TickTarget) {
    this.ticker = new Ticker(clock, target);
  }

  currentCount(): number {
    return Math.ceil(this.#remaining(this.clock.now()) / this.#divisor());
  }

  setInitialCount(count: number): void {
    this.ticker.poll();
    this.initialCount = count;
    this.#countDown(this.clock.now(), count * this.#divisor());
  }

  setDivideConfiguration(value: number): void {
    this.ticker.poll();
    const count = this.currentCount();
    this.divideConfiguration = value & DIVIDE_BITS;
    this.#countDown(this.clock.now(), count * this.#divisor());
  }

  /** The count goes on through a change of mode. */
  setMode(periodic: boolean, masked: boolean): void {
    const now = this.clock.now();
    const remaining = this.#remaining(now);
    this.#periodic = periodic;
    this.#masked = masked;
    this.#countDown(now, remaining);
  }

  save(): unknown {
    return {
      initialCount: this.initialCount,
      divideConfiguration: this.divideConfiguration,
      periodic: this.#periodic,
      masked: this.#masked,
      expiry: this.#expiry,
      ticker: this.ticker.save(),
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.initialCount = state.initialCount;
    this.divideConfiguration = state.divideConfiguration;
    this.#periodic = state.periodic;
    this.#masked = state.masked;
    this.#expiry = state.expiry;
    this.ticker.restore(state.ticker);
  }

  #divisor(): number {
    const code = this.divideConfiguration >> 1 & 0b100 | this.divideConfiguration & 0b11;
    return 1 << (code + 1) % 8;
  }

  #period(): number | undefined {
    return this.#periodic ? this.initialCount * this.#divisor() : undefined;
  }

  #remaining(now: number): number {
    if (this.#expiry === undefined) return 0;
    if (now < this.#expiry) return this.#expiry - now;
    const period = this.#period();
    return period ? period - (now - this.#expiry) % period : 0;
  }

  #countDown(now: number, duration: number): void {
    this.#expiry = duration > 0 ? now + duration : undefined;
    if (this.#expiry === undefined || this.#masked) this.ticker.stop();
    else this.ticker.start(this.#expiry, this.#period());
  }
}
