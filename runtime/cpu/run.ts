/** What happens between instructions: debug traps, interrupts, halts, and faults that were thrown. */

import type { CpuExit, CpuStats, Trap } from "../roles.ts";
import type { Core } from "./core.ts";
import { Dr6 } from "./debug-registers.ts";
import { Fault, hasErrorCode, Unsupported } from "./fault.ts";
import { State } from "./layout.ts";
import { enterHandler } from "./system/interrupts.ts";
import { MAX_FUEL, MAX_REGION_INSTRUCTIONS } from "./tiers/calling.ts";
import { Tiers } from "./tiers/dispatch.ts";
import { Flag, Reg, Vector } from "./x86.ts";

const YIELD: CpuExit = { reason: "yield" };
const HALT: CpuExit = { reason: "halt" };
const INTERRUPT: CpuExit = { reason: "interrupt" };

/** In nanoseconds. */
const PATIENCE = 250_000;
const HOOK_COST = 1_000;
const DISPATCH_COST = 100;
/** In an error code: the fault came of an event from outside the program. */
const EXTERNAL = 1;
const NAMES_A_SELECTOR: readonly number[] = [Vector.TS, Vector.NP, Vector.SS, Vector.GP];

export class Runner {
  #tiers: Tiers | undefined;
  #yieldRequested = false;

  /** What this CPU has run, which a restore does not change. */
  #instructions = 0;
  #hotInstructions = 0;

  constructor(private readonly core: Core, private readonly threshold: number) {}

  run(budget: number): CpuExit {
    const { state } = this.core;
    const end = state.retired + Math.min(budget, MAX_FUEL);
    this.#yieldRequested = false;
    state.set(State.patience, PATIENCE);
    state.set(State.hotFuel, MAX_REGION_INSTRUCTIONS);
    // The last few instructions of a large budget are not worth running in the cold tier.
    const floor = budget > 4 * MAX_REGION_INSTRUCTIONS ? MAX_REGION_INSTRUCTIONS : 0;
    for (;;) {
      this.core.hooks.reportHits();
      const exit = this.#debugTrap();
      if (exit) return exit;
      const fuel = end - state.retired;
      if (fuel <= floor || this.#yieldRequested || state.get(State.patience) <= 0) return YIELD;
      const stopped = this.#event() ?? this.#proceed(fuel, floor);
      if (stopped) return stopped;
    }
  }

  requestYield(): void {
    this.#yieldRequested = true;
    this.core.state.requestAttention();
  }

  setInterruptLine(raised: boolean): void {
    const { state } = this.core;
    state.set(State.interruptLine, Number(raised));
    if (raised && state.hasFlag(Flag.IF)) state.requestAttention();
  }

  raiseNmi(): void {
    this.core.nmiPending = true;
    this.core.state.requestAttention();
  }

  deliver(trap: Trap): Trap | undefined {
    const { core } = this;
    core.hooks.interrupt();
    core.halted = false;
    core.stackShadow = core.resumedAt = -1;
    core.state.set(State.suspended, 0);
    if (trap.address !== undefined) core.state.cr2 = trap.address;
    try {
      enterHandler(core, trap);
      return undefined;
    } catch (error) {
      if (!(error instanceof Fault)) throw error;
      const external = trap.kind !== "software" && NAMES_A_SELECTOR.includes(error.vector);
      return this.#trapOf(external ? new Fault(error.vector, error.errorCode | EXTERNAL) : error);
    }
  }

  stats(): CpuStats {
    return {
      coldInstructions: this.#instructions - this.#hotInstructions,
      hotInstructions: this.#hotInstructions,
      blocksDecoded: this.#tiers?.blocks.decoded ?? 0,
      regionsCompiled: this.#tiers?.hot.regionsCompiled ?? 0,
      userEntries: this.core.state.get(State.userEntries) >>> 0,
    };
  }

  get #interruptible(): boolean {
    const { state } = this.core;
    return state.get(State.interruptLine) !== 0 && state.hasFlag(Flag.IF) &&
      !this.core.interruptsHeld;
  }

  get #nmiDue(): boolean {
    const { nmiPending, nmiBlocked, interruptsHeld } = this.core;
    return nmiPending && !nmiBlocked && !interruptsHeld;
  }

  #debugTrap(): CpuExit | undefined {
    const { debug, state, stackShadow } = this.core;
    if (!debug.pending || stackShadow === state.retired) return undefined;
    debug.report(debug.pending);
    debug.pending = 0;
    return { reason: "trap", trap: this.#trapOf(new Fault(Vector.DB)) };
  }

  #event(): CpuExit | undefined {
    const { core } = this;
    if (core.halted || !core.state.inShadow) {
      if (this.#nmiDue) {
        core.nmiPending = false;
        core.nmiBlocked = true;
        const { eip } = core.state;
        return {
          reason: "trap",
          trap: { kind: "interrupt", vector: Vector.NMI, eip, returnEip: eip },
        };
      }
      if (this.#interruptible) return INTERRUPT;
    }
    return core.halted ? HALT : undefined;
  }

  /** Executes, unless there are hooks to call first. They may change anything, even pause. */
  #proceed(fuel: number, floor: number): CpuExit | undefined {
    const { hooks, state } = this.core;
    if (!hooks.onCode && !hooks.isAnnounced) return this.#execute(fuel, floor);
    const { eip, cr3, registers, retired } = state;
    const arrival = { linear: state.linearOf(eip), esp: registers[Reg.ESP], cr3 };
    if (hooks.announce(arrival, state.get(State.transferred) !== 0)) {
      state.spend(HOOK_COST);
      return undefined;
    }
    state.set(State.transferred, 0);
    if (!hooks.isAnnounced && !hooks.onEveryStep) return this.#execute(fuel, floor);
    const exit = this.#execute(1, 0);
    if (state.retired > retired) hooks.leave();
    return exit;
  }

  #execute(fuel: number, floor: number): CpuExit | undefined {
    const { core } = this;
    const { state, debug } = core;
    const stepping = state.hasFlag(Flag.TF);
    const justOne = stepping || debug.pending !== 0 || this.#interruptible || this.#nmiDue;
    if (state.hasFlag(Flag.RF)) core.resumedAt = state.retired;
    state.clearFlags(Flag.RF);
    state.refuel(justOne ? 1 : fuel);
    state.set(State.fuelFloor, justOne ? 0 : floor);
    // With the trap flag set, a string instruction must also stop after each element.
    state.set(State.attention, Number(stepping));
    core.exit = core.fault = core.diversion = undefined;
    core.dispatchedAt = state.retired;
    state.set(State.suspended, 0);
    state.spend(DISPATCH_COST);
    try {
      (this.#tiers ??= new Tiers(core, this.threshold)).dispatch();
    } catch (error) {
      if (error instanceof Unsupported) return { reason: "unsupported", message: error.message };
      if (!(error instanceof Fault)) throw error;
      core.fault = error;
    } finally {
      this.#instructions += state.retired - core.dispatchedAt;
      this.#hotInstructions += state.get(State.hotRetired);
      state.set(State.hotRetired, 0);
    }
    if (core.fault) {
      debug.pending = 0;
      core.hooks.dropHits();
      return { reason: "trap", trap: this.#trapOf(core.fault) };
    }
    if (core.diversion !== undefined) state.eip = core.diversion;
    const exit = core.exit as CpuExit | undefined;
    // A gate clears the trap flag before the step can be noticed.
    if (stepping && exit?.reason !== "trap") debug.pending |= Dr6.BS;
    return exit;
  }

  #trapOf({ vector, errorCode, address }: Fault): Trap {
    const { eip } = this.core.state;
    const code = hasErrorCode(vector) ? errorCode : undefined;
    return { kind: "exception", vector, errorCode: code, address, eip, returnEip: eip };
  }
}
