/** The run loop on the host's clock: timers and inputs land wherever the guest happens to be. */

import { NS_PER_MS } from "./clock.ts";
import { HostClock } from "./host-clock.ts";
import type { Input } from "./journal.ts";
import { RunLoop } from "./run-loop.ts";
import { Slack } from "./slack.ts";

/** A burst is the instructions between two looks at the timers. Its end unwinds the guest's calls. */
const LONGEST_BURST = 250_000;
const SHORTEST_BURST = 2_000;
/** The share by which each burst corrects the guess at the guest's speed. */
const PACE_GAIN = 1 / 4;
const SLOWEST_PACE_NS = 50;
/** A return from the switcher counts as this many instructions, so a storm of traps ends a burst. */
const EXIT_COST = 250;

export class HostLoop extends RunLoop {
  readonly clock: HostClock = new HostClock({
    deadlineAdvanced: (deadline) => {
      if (!this.inGuest || deadline < this.#burstEnd) this.attend();
    },
    fail: (error) => this.owner.fail(error),
  });
  #burstCut = false;
  /** The guest time by which the current burst should be over. */
  #burstEnd = 0;
  /** Nanoseconds for each instruction, lately. */
  #pace = SLOWEST_PACE_NS;
  readonly #slack = new Slack();

  protected slice(end: number): number {
    const { clock, vm: { cpu } } = this;
    clock.wake();
    do {
      const now = clock.now();
      this.runInputs();
      const slack = this.#slack.awake(cpu.stats(), now);
      if (now >= clock.deadlineWith(slack)) clock.fireDue(now, () => this.isRunning);
      if (!this.isRunning) break;
      if (!this.#burst(now, clock.deadlineWith(slack), end)) continue;
      this.announceIdle();
      const sleepSlack = this.#slack.asleep(cpu.stats(), clock.now());
      const delay = this.#burstCut || this.hasWork() ? 0 : clock.sleep(sleepSlack);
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
    this.#slack.noteInput(this.clock.now());
  }

  /** Runs towards a timer's deadline. Returns true if the guest then waits for an interrupt. */
  #burst(now: number, deadline: number, sliceEnd: number): boolean {
    const { cpu } = this.vm;
    const began = performance.now();
    const time = Math.min(deadline - now, (sliceEnd - began) * NS_PER_MS);
    const length = Math.max(SHORTEST_BURST, Math.min(Math.floor(time / this.#pace), LONGEST_BURST));
    const [end, first] = [began + time / NS_PER_MS, cpu.retired()];
    let retired = first;
    let idle = false;
    let hostTime = began;
    this.#burstCut = false;
    this.#burstEnd = now + time;
    for (let fuel = length; fuel > 0 && retired < this.target && !idle && !this.#burstCut;) {
      idle = this.enter(Math.min(length, this.target - retired));
      const progress = cpu.retired() - retired;
      retired += progress;
      fuel -= progress + EXIT_COST;
      // A few instructions can take long, and the CPU returns early when they do.
      if ((hostTime = performance.now()) >= end) break;
    }
    if (retired - first >= SHORTEST_BURST) {
      const pace = Math.min((hostTime - began) * NS_PER_MS / (retired - first), SLOWEST_PACE_NS);
      this.#pace += PACE_GAIN * (pace - this.#pace);
    }
    if (retired >= this.target) this.halt("paused");
    return idle;
  }
}
