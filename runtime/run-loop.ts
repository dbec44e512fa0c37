/** Runs the guest on the caller's thread in short slices, and lets the outside world in between. */

import { AlarmClock } from "./alarm-clock.ts";
import { GuestClock, NS_PER_MS } from "./clock.ts";
import { guarded } from "./events.ts";
import { hex } from "./format.ts";
import type { Machine } from "./machine.ts";

/** How long the guest keeps the thread. */
const SLICE_MS = 1;
/** A burst is the instructions between two looks at the clock. */
const LONGEST_BURST = 50_000;
const SHORTEST_BURST = 1_000;
/** A guess at the guest's speed, to shorten the burst before a timer. */
const NS_PER_INSTRUCTION = 4;
/** A return from the switcher counts as this many instructions, so a storm of traps ends a burst. */
const EXIT_COST = 250;
/** A sleeping guest looks around this often, in case something changed without waking it. */
const LONGEST_SLEEP_MS = 100;
/**
 * Waking costs the host far more than a tick costs the guest. So a guest that has been left alone
 * dozes: it sleeps at least this share of that time, and then takes the ticks in one go.
 */
const DOZE_SHARE = 1 / 20;
const LONGEST_DOZE_MS = 60;
/** A step gives up after this many exits in a row that retire nothing. */
const STALL_LIMIT = 10_000;

/** What the loop tells its machine. */
export interface LoopOwner {
  /** The guest has ceased to run, and its last instruction is complete. */
  settled(): void;
  /** Something went wrong between two instructions. */
  fail(error: unknown): void;
  /** Something went wrong within an instruction, which cannot be completed or undone. */
  abort(error: unknown): void;
}

export class RunLoop {
  readonly clock: GuestClock;
  readonly #vm: Machine;
  readonly #owner: LoopOwner;
  readonly #alarm = new AlarmClock(() => this.#turn());
  readonly #inputs: (() => unknown)[] = [];
  #state: Machine["state"] = "paused";
  /** Whether the loop is further up the stack, and whether the switcher is too. */
  #inTurn = false;
  #inGuest = false;
  /** The guest ceased to run during this turn, and the owner has yet to hear. */
  #unsettled = false;
  #burstCut = false;
  #stalls = 0;
  /** When something last came from outside, in guest time. */
  #disturbedAt = 0;
  /** The count of retired instructions at which to pause. */
  #target = Infinity;
  /** While a script does the CPU's job, devices serve it even though the guest is paused. */
  #alwaysDriven = false;
  #driven = false;

  constructor(vm: Machine, owner: LoopOwner) {
    this.#vm = vm;
    this.#owner = owner;
    this.clock = new GuestClock({
      deadlineAdvanced: (deadline) => {
        if (!this.#inGuest || burstBefore(deadline - this.clock.now()) < LONGEST_BURST) {
          this.attend();
        }
      },
      fail: owner.fail,
    });
  }

  get state(): Machine["state"] {
    return this.#state;
  }

  /** Where the step in progress ends, if there is one. */
  get stepTarget(): number | undefined {
    return this.#state === "running" && this.#target !== Infinity ? this.#target : undefined;
  }

  /** Ends set-up, whose own bus accesses were no script's. A `bare` machine has no kernel. */
  ready(bare: boolean): void {
    this.#alwaysDriven = this.#driven = bare;
    this.#scheduleInputs();
  }

  /** Runs until `target` instructions have retired in all. */
  start(target: number): void {
    if (this.#state === "stopped") return;
    if (this.#state === "paused") this.clock.start();
    this.#state = "running";
    this.#target = target;
    this.#stalls = 0;
    this.#driven = this.#alwaysDriven;
    this.attend();
  }

  /** Takes effect at once; the owner hears once the current instruction is complete. */
  halt(state: "paused" | "stopped"): void {
    if (this.#state === "stopped" || this.#state === state) return;
    this.clock.stop();
    this.attend();
    this.#state = state;
    this.#alarm.cancel();
    if (state === "stopped") this.#inputs.length = 0;
    this.#scheduleInputs();
    if (this.#inTurn) this.#unsettled = true;
    else this.#owner.settled();
  }

  post(input: () => unknown): void {
    if (this.#state === "stopped") return;
    this.#inputs.push(input);
    this.attend();
    this.#scheduleInputs();
  }

  /** Runs `action` now, unless that would be in the middle of an instruction. */
  betweenInstructions(action: () => unknown): void {
    if (this.#inGuest) return this.post(action);
    guarded(action, this.#owner.fail);
    this.attend();
  }

  /** Hears of each bus access. One from outside the loop is a script's. */
  busAccessed(): void {
    if (this.#inTurn) return;
    if (this.#state === "paused") this.#driven = true;
    this.attend();
    this.#scheduleInputs();
  }

  /** Something changed: ends the burst if the guest is running, or wakes it if it sleeps. */
  attend(): void {
    if (this.#state !== "running") return;
    this.#burstCut = true;
    if (this.#inGuest) this.#vm.cpu.requestYield();
    if (this.#inTurn) return;
    this.clock.catchUp();
    this.#disturbedAt = this.clock.now();
    this.#alarm.soon();
  }

  /** Like `attend`, but lets a guest that is running run on. */
  wake(): void {
    if (!this.#inGuest) this.attend();
  }

  #acceptsInput(): boolean {
    return this.#state === "running" || (this.#state === "paused" && this.#driven);
  }

  #scheduleInputs(): void {
    if (this.#inputs.length > 0 && this.#acceptsInput()) this.#alarm.soon();
  }

  #turn(): void {
    let sleep = 0;
    this.#inTurn = true;
    try {
      if (this.#state === "running") sleep = this.#slice();
      else this.#runInputs();
    } catch (error) {
      this.#inGuest = false;
      this.#owner.abort(error);
    }
    this.#inTurn = false;
    if (this.#unsettled) {
      this.#unsettled = false;
      this.#owner.settled();
    }
    if (this.#state === "running") this.#alarm.after(sleep);
  }

  /** Returns how many milliseconds the guest can sleep afterwards. */
  #slice(): number {
    const { clock } = this;
    const end = performance.now() + SLICE_MS;
    clock.wake();
    do {
      const now = clock.now();
      this.#runInputs();
      clock.fireDue(now);
      if (this.#state !== "running") break;
      const idle = this.#burst(burstBefore(clock.nextDeadline - now));
      if (idle && this.#vm.hasListeners("idle")) this.#vm.emit("idle", { eip: this.#vm.regs.eip });
      const delay = idle && !this.#burstCut && this.#inputs.length === 0 ? clock.sleep() : 0;
      if (delay > 0) {
        const doze = Math.min(DOZE_SHARE * (now - this.#disturbedAt) / NS_PER_MS, LONGEST_DOZE_MS);
        return Math.max(doze, Math.min(delay / NS_PER_MS, LONGEST_SLEEP_MS));
      }
    } while (this.#state === "running" && performance.now() < end);
    return 0;
  }

  /** Inputs that these post wait for the next round, so that none can starve the guest. */
  #runInputs(): void {
    for (let count = this.#inputs.length; count > 0 && this.#acceptsInput(); count--) {
      guarded(this.#inputs.shift()!, this.#owner.fail);
    }
  }

  /** Runs about `length` instructions. Returns true if the guest then waits for an interrupt. */
  #burst(length: number): boolean {
    const vm = this.#vm;
    let retired = vm.cpu.retired();
    let idle = false;
    this.#burstCut = false;
    this.#inGuest = true;
    for (let fuel = length; fuel > 0 && retired < this.#target && !idle && !this.#burstCut;) {
      idle = vm.switcher.run(Math.min(length, this.#target - retired)) === "idle";
      const progress = vm.cpu.retired() - retired;
      retired += progress;
      fuel -= progress + EXIT_COST;
      this.#stalls = progress > 0 || idle ? 0 : this.#stalls + 1;
    }
    this.#inGuest = false;
    if (retired >= this.#target) this.halt("paused");
    else if (this.#stalls >= STALL_LIMIT && this.stepTarget !== undefined) {
      const place = hex(vm.regs.eip, 8);
      this.#owner.fail(new Error(`cannot step: the guest traps over and over at ${place}`));
    }
    return idle;
  }
}

/** How many instructions to run when the next timer is `delay` nanoseconds away. */
function burstBefore(delay: number): number {
  return Math.max(SHORTEST_BURST, Math.min(Math.floor(delay / NS_PER_INSTRUCTION), LONGEST_BURST));
}
