/**
 * Runs the guest on the caller's thread in short slices, and lets the outside world in between.
 * What happens within a slice depends on the clock: see `HostLoop` and `ExactLoop`.
 */

import { AlarmClock } from "./alarm-clock.ts";
import { type GuestClock, NS_PER_MS } from "./clock.ts";
import { guarded } from "./events.ts";
import { hex } from "./format.ts";
import type { Input, Journal } from "./journal.ts";
import type { Machine } from "./machine.ts";

/** How long the guest keeps the thread. */
const SLICE_MS = 1;
/** A sleeping guest looks around this often, in case something changed without waking it. */
export const LONGEST_SLEEP_MS = 100;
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

export abstract class RunLoop {
  abstract readonly clock: GuestClock;
  /** Only an `ExactLoop` can have one. */
  journal: Journal | undefined;
  protected readonly vm: Machine;
  protected readonly owner: LoopOwner;
  protected inputs: Input[] = [];
  /** The count of retired instructions at which to pause. */
  protected target = Infinity;
  readonly #alarm = new AlarmClock(() => this.#turn());
  #state: Machine["state"] = "paused";
  /** Whether the loop is further up the stack, and whether the switcher is too. */
  #inTurn = false;
  #inGuest = false;
  /** The guest ceased to run during this turn, and the owner has yet to hear. */
  #unsettled = false;
  #stalls = 0;
  #freezes = 0;
  readonly #thawWaiters: (() => void)[] = [];
  #hostWork = 0;
  /** When something last came from outside, in guest time. */
  #disturbedAt = 0;
  /** While a script does the CPU's job, devices serve it even though the guest is paused. */
  #alwaysDriven = false;
  #driven = false;

  constructor(vm: Machine, owner: LoopOwner) {
    this.vm = vm;
    this.owner = owner;
  }

  /** Runs until the host's time is `end`. Returns how many milliseconds the guest can sleep. */
  protected abstract slice(end: number): number;
  /** Applies an input now. */
  protected abstract deliver(input: Input): void;
  /** Something has changed that a slice in progress, or a sleeping guest, must not overlook. */
  protected abstract disturbed(inTurn: boolean): void;

  get state(): Machine["state"] {
    return this.#state;
  }

  get inGuest(): boolean {
    return this.#inGuest;
  }

  /** Where the step in progress ends, if there is one. */
  get stepTarget(): number | undefined {
    return this.#state === "running" && this.target !== Infinity ? this.target : undefined;
  }

  /** Whether timers and inputs may come now, were the machine saved and restored. */
  get isAtRest(): boolean {
    return true;
  }

  /** Ends set-up, whose own bus accesses were no script's. A `bare` machine has no kernel. */
  ready(bare: boolean): void {
    this.#alwaysDriven = this.#driven = bare;
    this.scheduleInputs();
  }

  /** Runs until `target` instructions have retired in all. */
  start(target: number): void {
    if (this.#state === "stopped") return;
    if (this.#state === "paused" && this.#freezes === 0) this.clock.start();
    this.#state = "running";
    this.target = target;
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
    if (state === "stopped") this.inputs = [];
    this.scheduleInputs();
    if (this.#inTurn) this.#unsettled = true;
    else this.owner.settled();
  }

  /** Has `load` give the machine another state, and then calls `announce`. */
  async restore(_atRest: boolean, load: () => Promise<void>, announce: () => void): Promise<void> {
    await load();
    announce();
  }

  /** On the virtual clock, lets scripts react to what has just happened before the guest goes on. */
  expose(): void {}

  /** The host is at work for the guest, so a sleeping guest must not block the thread. */
  hold(work: Promise<unknown>): void {
    const release = (): void => void this.#hostWork--;
    this.#hostWork++;
    work.then(release, release);
  }

  /** Undoes a stop, for a machine that goes back in its history. */
  revive(): void {
    if (this.#state === "stopped") this.#state = "paused";
  }

  /** Keeps guest, clock and inputs still until the result is disposed of. Nobody hears of it. */
  freeze(): Disposable {
    this.clock.stop();
    this.attend();
    this.#freezes++;
    return {
      [Symbol.dispose]: () => {
        if (--this.#freezes === 0) this.#thaw();
        this.attend();
        this.scheduleInputs();
      },
    };
  }

  #thaw(): void {
    if (this.#state === "running") this.clock.start();
    for (const wake of this.#thawWaiters.splice(0)) wake();
  }

  /** Resolves once nothing keeps the guest frozen. */
  async thawed(): Promise<void> {
    if (this.#freezes > 0) await new Promise<void>((resolve) => this.#thawWaiters.push(resolve));
  }

  post(work: () => unknown): void {
    this.send({ apply: work });
  }

  send(input: Input): void {
    if (this.#state === "stopped") return;
    this.inputs.push(input);
    if (input.prompt && this.mayDeliverAtOnce()) this.#deliverPrompt();
    this.attend();
    this.scheduleInputs();
  }

  /** Delivers the inputs that wait now, paused or not. Returns false if there were none. */
  flush(): boolean {
    const waiting = this.inputs.splice(0);
    for (const input of waiting) if (this.#state !== "stopped") this.deliver(input);
    return waiting.length > 0;
  }

  /** Hears of each bus access. One from outside the loop is a script's. */
  busAccessed(): void {
    if (this.#inTurn) return;
    if (this.#state === "paused") this.#driven = true;
    this.attend();
    this.scheduleInputs();
  }

  /** Something changed: ends the burst if the guest is running, or wakes it if it sleeps. */
  attend(): void {
    if (this.#state !== "running") return;
    if (this.#inGuest) this.vm.cpu.requestYield();
    this.disturbed(this.#inTurn);
    if (this.#inTurn) return;
    this.#disturbedAt = this.clock.now();
    this.#alarm.soon();
  }

  /** Like `attend`, but lets a guest that is running run on. */
  wake(): void {
    if (!this.#inGuest) this.attend();
  }

  protected get isRunning(): boolean {
    return this.#state === "running" && this.#freezes === 0;
  }

  protected get acceptsInput(): boolean {
    return this.isRunning || (this.#state === "paused" && this.#driven && this.#freezes === 0);
  }

  protected mayDeliverAtOnce(): boolean {
    return !this.#inGuest;
  }

  protected hasWork(): boolean {
    return this.inputs.length > 0;
  }

  protected scheduleInputs(): void {
    if (this.hasWork() && this.acceptsInput) this.#alarm.soon();
  }

  /** Inputs that these send wait for the next round, so that none can starve the guest. */
  protected runInputs(): void {
    for (let count = this.inputs.length; count > 0 && this.acceptsInput; count--) {
      const input = this.inputs.shift();
      if (input) this.deliver(input);
    }
  }

  protected guarded(work: () => unknown): void {
    guarded(work, this.owner.fail);
  }

  /** Runs at most `budget` instructions. Returns true if the guest then waits for an interrupt. */
  protected enter(budget: number): boolean {
    const { vm } = this;
    const before = vm.cpu.retired();
    this.#inGuest = true;
    const idle = vm.switcher.run(budget) === "idle";
    this.#inGuest = false;
    const progressed = idle || vm.cpu.retired() > before || vm.cpu.midInstruction();
    this.#stalls = progressed ? 0 : this.#stalls + 1;
    if (this.#stalls >= STALL_LIMIT) this.stalled();
    return idle;
  }

  protected stalled(): void {
    if (this.stepTarget === undefined) return;
    const place = hex(this.vm.regs.eip, 8);
    this.owner.fail(new Error(`cannot step: the guest traps over and over at ${place}`));
  }

  protected announceIdle(): void {
    if (this.vm.hasListeners("idle")) this.vm.emit("idle", { eip: this.vm.regs.eip });
  }

  /** How many milliseconds to sleep when the next timer is `delay` nanoseconds away. */
  protected sleepFor(delay: number): number {
    const alone = (this.clock.now() - this.#disturbedAt) / NS_PER_MS;
    const doze = Math.min(DOZE_SHARE * alone, LONGEST_DOZE_MS);
    return Math.max(doze, Math.min(delay / NS_PER_MS, LONGEST_SLEEP_MS));
  }

  /** Earlier ones go first, so that typed bytes keep their order. */
  #deliverPrompt(): void {
    const prompt = this.inputs.filter((input) => input.prompt);
    this.inputs = this.inputs.filter((input) => !input.prompt);
    for (const input of prompt) this.deliver(input);
  }

  #turn(): void {
    let sleep = 0;
    this.#inTurn = true;
    try {
      if (this.isRunning) sleep = this.slice(performance.now() + SLICE_MS);
      else if (this.acceptsInput) this.flush();
    } catch (error) {
      this.#inGuest = false;
      this.owner.abort(error);
    }
    this.#inTurn = false;
    if (this.#unsettled) {
      this.#unsettled = false;
      this.owner.settled();
    }
    if (this.isRunning) this.#alarm.after(sleep, this.#hostWork === 0);
  }
}
