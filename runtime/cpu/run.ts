/** What happens between instructions: debug traps, interrupts, halts, and faults that were thrown. */

import type { CpuExit, CpuStats, Trap } from "../roles.ts";
import type { Core } from "./core.ts";
import { Dr6 } from "./debug-registers.ts";
import { Fault, hasErrorCode, Unsupported } from "./fault.ts";
import { State } from "./layout.ts";
import { enterHandler } from "./system/interrupts.ts";
import { MAX_REGION_INSTRUCTIONS } from "./tiers/calling.ts";
import { Tiers } from "./tiers/dispatch.ts";
import { Flag, Vector } from "./x86.ts";

const YIELD: CpuExit = { reason: "yield" };
const HALT: CpuExit = { reason: "halt" };
const INTERRUPT: CpuExit = { reason: "interrupt" };

const MAX_FUEL = 1 << 30;
/** In nanoseconds. */
const PATIENCE = 250_000;
/** In an error code: the fault came of an event from outside the program. */
const EXTERNAL = 1;
const NAMES_A_SELECTOR: readonly number[] = [Vector.TS, Vector.NP, Vector.SS, Vector.GP];

export class Runner {
  #tiers: Tiers | undefined;
  #yieldRequested = false;
  #nmiPending = false;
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
      const exit = this.#debugTrap();
      if (exit) return exit;
      const fuel = end - state.retired;
      if (fuel <= floor || this.#yieldRequested || state.get(State.patience) <= 0) return YIELD;
      const stopped = this.#event() ?? this.#execute(fuel, floor);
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
    this.#nmiPending = true;
    this.core.state.requestAttention();
  }

  deliver(trap: Trap): Trap | undefined {
    const { core } = this;
    core.halted = false;
    core.stackShadow = core.resumedAt = -1;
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
      coldInstructions: this.core.state.retired - this.#hotInstructions,
      hotInstructions: this.#hotInstructions,
      regionsCompiled: this.#tiers?.hot.regionsCompiled ?? 0,
    };
  }

  get #inShadow(): boolean {
    const { state } = this.core;
    return state.get(State.shadow) === (state.retired | 0);
  }

  get #interruptible(): boolean {
    const { state } = this.core;
    return state.get(State.interruptLine) !== 0 && state.hasFlag(Flag.IF);
  }

  get #nmiDue(): boolean {
    return this.#nmiPending && !this.core.nmiBlocked;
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
    if (core.halted || !this.#inShadow) {
      if (this.#nmiDue) {
        this.#nmiPending = false;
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
    core.exit = core.diversion = undefined;
    try {
      (this.#tiers ??= new Tiers(core, this.threshold)).dispatch();
    } catch (error) {
      debug.pending = 0;
      if (error instanceof Unsupported) return { reason: "unsupported", message: error.message };
      if (error instanceof Fault) return { reason: "trap", trap: this.#trapOf(error) };
      throw error;
    } finally {
      this.#hotInstructions += state.get(State.hotRetired);
      state.set(State.hotRetired, 0);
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
