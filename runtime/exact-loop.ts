/**
 * The run loop of a run that can be repeated.
 *
 * One count of instructions can name several states: before and after an interrupt is delivered, or
 * part of the way through a string instruction. So timers and inputs wait for a *point*: the state
 * just after an instruction has retired, or that of a guest that is idle. The CPU is known to be at
 * one when it has used its whole budget, or has ended the instruction in which it was told to yield.
 */

import { CountedClock } from "./counted-clock.ts";
import type { Input, Journal, Position } from "./journal.ts";
import type { Machine } from "./machine.ts";
import type { AccessRange } from "./roles.ts";
import { LONGEST_SLEEP_MS, type LoopOwner, RunLoop } from "./run-loop.ts";

/** The guest passes a point at least this often, in instructions. */
const POINT_SPACING = 2 ** 18;
/** Work that brings more work is followed this far at one point, so it cannot starve the guest. */
const LONGEST_CHAIN = 64;
/** Work that takes longer may be waiting for the guest, which then has to go on. */
const LONGEST_HOLD_MS = 5000;

const ALL_MEMORY: AccessRange = { space: "virtual", address: 0, length: 2 ** 32, access: "any" };

/** The door by which posted work runs early, as it must before a save. */
export const FLUSH_DOOR = "vm.flush";

export class ExactLoop extends RunLoop {
  readonly clock: CountedClock;
  /** The machine's own deferred work, with the count from which each may run. */
  #posts: { work: () => unknown; from: number }[] = [];
  readonly #holds = new Set<ReturnType<typeof setTimeout>>();
  #atPoint = true;
  #idle = false;
  /** It is idle, and nothing has happened since that could wake it. */
  #asleep = false;
  /** A timer, posted work or an input is further up the stack. */
  #serving = false;
  /** The count at which the current run must end, and at which it was first told to yield. */
  #runEnd = 0;
  #cutAt: number | undefined;
  /** An access after an instruction has retired moves the time, and so spoils that point. */
  #accessedAt = -1;
  #inputsFrom = 0;
  /** Something has happened that a script may react to, so the slice ends. */
  #exposed = false;
  /** Slices in a row that ended so before the guest could run. */
  #slicesLost = 0;
  #wasDisturbed = false;
  /** The machine is being given another state, which is no edit. */
  #restoring = false;

  constructor(vm: Machine, owner: LoopOwner, isVirtual: boolean, retired: () => number) {
    super(vm, owner);
    this.clock = new CountedClock({
      retired,
      isInside: () => this.isInside,
      deadlineAdvanced: () => this.#reviewDeadline(),
      fail: owner.fail,
    }, isVirtual);
  }

  /** Whether the caller is the guest or the machine's own work, which a replay does again. */
  get isInside(): boolean {
    return this.inGuest || this.#serving;
  }

  get position(): Position {
    const { cpu } = this.vm;
    const atPoint = this.#atPoint && !this.inGuest;
    const here = {
      instructions: cpu.retired(),
      time: this.clock.now(),
      eip: cpu.regs.eip,
      atPoint,
    };
    return atPoint ? here : { ...here, ecx: cpu.regs.ecx };
  }

  /** Records or replays from here on. */
  follow(journal: Journal): void {
    this.journal = journal;
    if (journal.replaying) this.inputs = [];
  }

  /** The guest is at a point, and no work is pending, so its saved state is all there is to it. */
  override get isAtRest(): boolean {
    return this.#atPoint && this.#posts.length === 0;
  }

  override async restore(
    atRest: boolean,
    load: () => Promise<void>,
    announce: () => void,
  ): Promise<void> {
    this.#restoring = true;
    await load().finally(() => this.#restoring = false);
    this.#posts = [];
    this.#atPoint = atRest;
    this.#idle = this.#asleep = false;
    this.#accessedAt = -1;
    this.#inputsFrom = 0;
    this.#serve(announce);
  }

  override halt(state: "paused" | "stopped"): void {
    if (state === "stopped") {
      for (const timer of this.#holds) clearTimeout(timer);
      this.#holds.clear();
    }
    super.halt(state);
  }

  override post(work: () => unknown): void {
    if (!this.isInside) return super.post(work);
    this.#posts.push({ work, from: this.inGuest ? this.vm.cpu.retired() + 1 : 0 });
    this.attend();
    this.scheduleInputs();
  }

  override send(input: Input): void {
    const { journal } = this;
    const isInLog = journal?.replaying && (this.isInside || !journal.hasPresent);
    if (isInLog && input.door !== undefined) return;
    if (this.inGuest) this.#inputsFrom = this.vm.cpu.retired() + 1;
    super.send(input);
  }

  override flush(): boolean {
    const posted = this.#posts.length > 0;
    if (this.journal?.replaying) return false;
    if (posted) this.deliver({ door: FLUSH_DOOR, apply: () => this.runPosts(Infinity) });
    return super.flush() || posted;
  }

  override busAccessed(): void {
    super.busAccessed();
    if (!this.inGuest) return;
    this.#accessedAt = this.vm.cpu.retired();
    this.clock.countBusAccess();
    this.#reviewDeadline();
    // The next input may have come between two accesses of a string instruction.
    if (this.journal?.next?.instructions === this.#accessedAt) this.attend();
  }

  /** Runs the posted work that may run by the count `retired`. */
  runPosts(retired: number): void {
    const ready = this.#posts.filter(({ from }) => from <= retired);
    this.#posts = this.#posts.filter(({ from }) => from > retired);
    for (const { work } of ready) if (this.state !== "stopped") this.guarded(work);
  }

  override expose(): void {
    if (!this.clock.isVirtual || !this.isInside || this.journal?.replaying) return;
    this.#exposed = true;
    if (this.inGuest) this.#inputsFrom = this.vm.cpu.retired() + 1;
    this.attend();
  }

  override hold(work: Promise<unknown>): void {
    if (!this.clock.isVirtual || this.state === "stopped") return super.hold(work);
    const release = (): void => {
      clearTimeout(timer);
      this.#holds.delete(timer);
      this.attend();
    };
    const timer = setTimeout(release, LONGEST_HOLD_MS);
    this.#holds.add(timer);
    work.then(release, release);
    this.expose();
  }

  /** Makes a script's change to the machine, and records it. */
  edit<Result>(door: string, data: unknown, change: () => Result): Result {
    if (this.#restoring) return change();
    this.journal?.editing();
    const here = this.position;
    const result = this.#serve(change);
    this.#note(here, door, data);
    if (here.atPoint) this.#drain();
    return result;
  }

  protected slice(end: number): number {
    this.#exposed = false;
    if (this.#asleep && !this.clock.isVirtual) this.clock.leap(this.clock.pacedTime());
    this.#asleep = false;
    this.#attendToAll();
    if (this.#exposed && ++this.#slicesLost > LONGEST_CHAIN) this.#exposed = false;
    while (this.isRunning && !this.#exposed) {
      if (this.#holds.size > 0 && !this.journal?.replaying) return LONGEST_SLEEP_MS;
      this.#run();
      const idle = this.#idle;
      this.#attendToAll();
      if (idle && this.isRunning) this.announceIdle();
      if (idle && !this.#wasDisturbed && !this.#exposed && this.isRunning) {
        const sleep = this.#passTime();
        this.#asleep = sleep > 0;
        if (this.#asleep) return sleep;
        this.#attendToAll();
      }
      if (performance.now() >= end) break;
    }
    return 0;
  }

  protected deliver(input: Input): void {
    this.#wasDisturbed = true;
    // A script's closure is not recorded, but what it does to the machine is.
    if (input.door === undefined) return this.guarded(input.apply);
    this.#note(this.position, input.door, input.data);
    this.#serve(() => this.guarded(input.apply));
    if (this.#atPoint) this.#drain();
    this.#exposed ||= this.clock.isVirtual && !this.journal?.replaying;
  }

  protected disturbed(): void {
    this.#wasDisturbed = true;
    if (this.inGuest) this.#cutAt ??= this.vm.cpu.retired();
  }

  /** Where a paused guest stands is the script's own choice, so it need be no point. */
  protected override mayDeliverAtOnce(): boolean {
    return this.state === "paused" && !this.isInside && !this.journal?.replaying;
  }

  protected override stalled(): void {
    if (this.journal?.replaying) this.journal.stranded();
    else super.stalled();
  }

  protected override hasWork(): boolean {
    return super.hasWork() || this.#posts.length > 0;
  }

  #note(here: Position, door: string, data: unknown): void {
    const { journal } = this;
    if (journal?.recording) this.guarded(() => journal.write(here, door, data));
  }

  #serve<Result>(work: () => Result): Result {
    const outer = this.#serving;
    this.#asleep = false;
    this.#serving = true;
    try {
      return work();
    } finally {
      this.#serving = outer;
    }
  }

  #reviewDeadline(): void {
    const due = this.inGuest ? this.vm.cpu.retired() + this.clock.instructionsToDeadline() : -1;
    if (due < this.#runEnd) this.attend();
  }

  /** Runs the guest to the next count at which something is due, or to an exit. */
  #run(): void {
    const { cpu } = this.vm;
    const start = cpu.retired();
    const next = this.journal?.next;
    const isPending = this.#posts.length > 0 || (this.inputs.length > 0 && !next);
    const budget = isPending ? 1 : Math.min(
      this.clock.instructionsToDeadline(),
      POINT_SPACING - start % POINT_SPACING,
      this.target - start,
      (next?.instructions ?? Infinity) - start,
    );
    this.#runEnd = start + Math.max(1, budget);
    this.#cutAt = undefined;
    this.#slicesLost = 0;
    this.#wasDisturbed = false;
    const watch = next?.instructions === start ? this.#yieldWithinString(next) : undefined;
    this.#idle = this.enter(this.#runEnd - start);
    watch?.[Symbol.dispose]();
    const retired = cpu.retired();
    const justRetired = retired === this.#runEnd || retired - 1 === this.#cutAt;
    this.#atPoint = this.#idle || (justRetired && retired !== this.#accessedAt);
  }

  /** A script may have acted between two elements of a string instruction, as at a watchpoint. */
  #yieldWithinString({ ecx }: Position): Disposable | undefined {
    const { cpu } = this.vm;
    if (ecx === undefined || ecx === cpu.regs.ecx) return undefined;
    return cpu.onAccess(ALL_MEMORY, () => {
      if (cpu.regs.ecx === ecx) cpu.requestYield();
    });
  }

  /** Does all that is due where the guest stands. */
  #attendToAll(): void {
    const { journal } = this;
    const retired = this.vm.cpu.retired();
    if (this.#atPoint) this.#drain();
    if (journal?.replaying) this.#playBack(journal);
    const inThePast = journal?.replaying && journal.hasPresent;
    if (this.#atPoint && !inThePast && (this.#idle || retired >= this.#inputsFrom)) {
      this.runInputs();
    }
    if (this.isAtRest && this.state !== "stopped" && journal) {
      this.guarded(() => journal.rested());
    }
    if (retired >= this.target) this.halt("paused");
  }

  /** Runs timers and posted work. A pause does not end it, or a pause would change the order. */
  #drain(): void {
    const { clock } = this;
    const retired = this.#idle ? Infinity : this.vm.cpu.retired();
    for (let round = 0; round < LONGEST_CHAIN && this.state !== "stopped"; round++) {
      const timersDue = clock.now() >= clock.nextDeadline;
      if (!timersDue && !this.#posts.some(({ from }) => from <= retired)) return;
      this.#wasDisturbed = true;
      this.#serve(() => {
        clock.fireDue(clock.now(), () => this.state !== "stopped");
        this.runPosts(retired);
      });
    }
  }

  #playBack(journal: Journal): void {
    const retired = this.vm.cpu.retired();
    while (this.state !== "stopped" && journal.next && retired >= journal.next.instructions) {
      const input = journal.take(this.position);
      if (!input) return;
      this.deliver(input);
    }
  }

  /** Moves an idle guest's time on. Returns how many milliseconds it should sleep first. */
  #passTime(): number {
    const { clock, journal } = this;
    if (journal?.replaying) {
      if (!clock.leap(journal.next?.time ?? 0)) journal.stranded();
      return 0;
    }
    if (this.hasWork()) return 0;
    if (this.clock.isVirtual) return clock.leap(Infinity) ? 0 : LONGEST_SLEEP_MS;
    const paced = clock.pacedTime();
    clock.leap(paced);
    return paced >= clock.nextDeadline ? 0 : this.sleepFor(clock.nextDeadline - paced);
  }
}
