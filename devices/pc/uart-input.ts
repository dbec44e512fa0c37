/**
 * The far end of the serial line, which sends what the user typed and never loses a byte of it.
 * A byte leaves the queue only when the guest reads it, so clearing the FIFO discards nothing.
 * Drivers also read and discard while they set the port up; input typed ahead waits that out.
 */

import type { Clock, ConsolePort, Timer } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";

/** A guest that reads the line status this often is past its set-up, and is polling. */
const POLLS_TO_RESUME = 5;
/** How long a guest that waits for an interrupt is left alone, in nanoseconds. */
const HOLD_TIME = 2_000_000;
/**
 * After this many bytes in a row, a guest gets time to leave its handler and use them. Every
 * trigger level divides it, for the handlers that read that many bytes without looking.
 */
const BURST = 224;

const STATE = saved.object({
  queue: saved.list(saved.u8),
  sentInBurst: saved.count,
  pollsLeft: saved.int(0, POLLS_TO_RESUME),
  interruptDriven: saved.flag,
  deadline: saved.deadline,
});

export class UartInput {
  readonly #timer: Timer;
  #queue: number[] = [];
  #sentInBurst = 0;
  /** While input is held back, the polls that are left until it resumes. */
  #pollsLeft = 0;
  #interruptDriven = false;

  constructor(
    private readonly clock: Clock,
    private readonly port: ConsolePort,
    onResume: () => void,
  ) {
    this.#timer = clock.timer(() => {
      this.#pollsLeft = 0;
      onResume();
    });
  }

  /** How many bytes are on offer now, up to `limit`. */
  available(limit: number): number {
    if (this.#pollsLeft > 0) return 0;
    if (this.#queue.length < limit) this.#queue.push(...this.port.takeInput(limit));
    return Math.min(this.#queue.length, limit);
  }

  take(): number | undefined {
    if (this.available(1) === 0) {
      this.hold();
      return undefined;
    }
    const byte = this.#queue.shift();
    if (this.available(1) === 0) this.#sentInBurst = 0;
    else if (this.#interruptDriven && ++this.#sentInBurst >= BURST) this.hold();
    return byte;
  }

  /** Keeps waiting input back for a moment. */
  hold(): void {
    if (this.#pollsLeft === 0 && this.available(1) === 0) return;
    this.#pollsLeft = POLLS_TO_RESUME;
    this.#sentInBurst = 0;
    this.#arm();
  }

  poll(): void {
    if (this.#pollsLeft > 0 && --this.#pollsLeft === 0) this.#timer.cancel();
  }

  setInterruptDriven(on: boolean): void {
    if (on === this.#interruptDriven) return;
    this.#interruptDriven = on;
    this.#arm();
  }

  save(): unknown {
    return {
      queue: [...this.#queue],
      sentInBurst: this.#sentInBurst,
      pollsLeft: this.#pollsLeft,
      interruptDriven: this.#interruptDriven,
      deadline: this.#timer.deadline,
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.#queue = state.queue;
    this.#sentInBurst = state.sentInBurst;
    this.#pollsLeft = state.pollsLeft;
    this.#interruptDriven = state.interruptDriven;
    this.#timer.set(state.deadline);
  }

  #arm(): void {
    if (this.#pollsLeft > 0 && this.#interruptDriven) this.#timer.set(this.clock.now() + HOLD_TIME);
    else this.#timer.cancel();
  }
}
