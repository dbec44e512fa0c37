/** The run loop on the host's clock: timers and inputs land wherever the guest happens to be. */

import { HostClock } from "./host-clock.ts";
import type { Input } from "./journal.ts";
import { RunLoop } from "./run-loop.ts";

/** A burst is the instructions between two looks at the timers. */
const LONGEST_BURST = 50_000;
const SHORTEST_BURST = 1_000;
/** A guess at the guest's speed, to shorten the burst before a timer. */
const NS_PER_INSTRUCTION = 4;
/** A return from the switcher counts as this many instructions, so a storm of traps ends a burst. */
const EXIT_COST = 250;
/** A timer that may be late is so by this share of the time for which no process has run. */
const SLACK_SHARE = 1 / 32;
const LONGEST_SLACK_NS = 40e6;

export class HostLoop extends RunLoop {
  readonly clock: HostClock = new HostClock({
    deadlineAdvanced: (deadline) => {
      if (!this.inGuest || burstBefore(deadline - this.clock.now()) < LONGEST_BURST) this.attend();
    },
    fail: (error) => this.owner.fail(error),
  });
  #burstCut = false;
  #userEntries = 0;
  /** When a process last ran or input came; never, for a guest that has no processes. */
  #activeAt = Infinity;

  protected slice(end: number): number {
    const { clock } = this;
    clock.wake();
    do {
      const now = clock.now();
      this.runInputs();
      clock.fireDue(now, () => this.isRunning);
      if (!this.isRunning) break;
      if (!this.#burst(burstBefore(clock.nextDeadline - now), end)) continue;
      this.announceIdle();
      const delay = this.#burstCut || this.hasWork() ? 0 : clock.sleep(this.#slack());
      if (delay > 0) return this.sleepFor(delay);
    } while (this.isRunning && performance.now() < end);
    return 0;
  }

  protected deliver(input: Input): void {
    this.guarded(input.apply);
  }

  protected disturbed(inTurn: boolean): void {
    this.#burstCut = true;
    if (inTurn) return;
    this.clock.catchUp();
    if (this.#userEntries > 0) this.#activeAt = this.clock.now();
  }

  /** A kernel that sets each tick by its clock does the work of all the missed ones in the next. */
  #slack(): number {
    const { userEntries } = this.vm.cpu.stats();
    if (userEntries !== this.#userEntries) this.#activeAt = this.clock.now();
    this.#userEntries = userEntries;
    const dormant = Math.max(0, this.clock.now() - this.#activeAt);
    return Math.min(Math.floor(SLACK_SHARE * dormant), LONGEST_SLACK_NS);
  }

  /** Runs about `length` instructions. Returns true if the guest then waits for an interrupt. */
  #burst(length: number, end: number): boolean {
    const { cpu } = this.vm;
    let retired = cpu.retired();
    let idle = false;
    this.#burstCut = false;
    for (let fuel = length; fuel > 0 && retired < this.target && !idle && !this.#burstCut;) {
      idle = this.enter(Math.min(length, this.target - retired));
      const progress = cpu.retired() - retired;
      retired += progress;
      fuel -= progress + EXIT_COST;
      // A few instructions can take long, and the CPU returns early when they do.
      if (fuel > 0 && performance.now() >= end) break;
    }
    if (retired >= this.target) this.halt("paused");
    return idle;
  }
}

/** How many instructions to run when the next timer is `delay` nanoseconds away. */
function burstBefore(delay: number): number {
  return Math.max(SHORTEST_BURST, Math.min(Math.floor(delay / NS_PER_INSTRUCTION), LONGEST_BURST));
}
