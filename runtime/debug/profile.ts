/**
 * A sampling profiler. It looks after so many instructions: a look between slices would find the
 * guest only where it traps.
 */

import { USER_RING } from "../cpu/x86.ts";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import type { CpuStats, Switcher } from "../roles.ts";
import { alignDown, PAGE_SIZE } from "../size.ts";
import { nextInstruction } from "./peek.ts";
import { printable } from "./printable.ts";
import type { Symbols } from "./types.ts";

const MEAN_GAP = 40_000;
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;
const ROWS_SHOWN = 20;

/** Where the guest's instructions ran. As a string, it is a table. Shares run from 0 to 1. */
export interface Profile {
  readonly samples: number;
  /** The share of the guest's time for which it was halted. */
  readonly idle: number;
  readonly instructions: number;
  /** The share of the instructions that each tier ran. */
  readonly tiers: { readonly hot: number; readonly cold: number };
  /** The hottest first. Code with no symbol is `[user]` in ring 3, and else goes by its page. */
  readonly symbols: readonly { symbol: string; samples: number; share: number }[];
}

/** A profile that is being taken. */
export interface Profiler extends Disposable {
  /** Ends the sampling. */
  stop(): Profile;
}

export class Sampler implements Profiler {
  readonly #vm: Machine;
  readonly #symbols: Symbols;
  readonly #onStop: () => void;
  readonly #samples = new Map<string, number>();
  readonly #start: CpuStats & { readonly time: number };
  /** How many instructions are left until the next sample. */
  #countdown = MEAN_GAP;
  #phase = 0;
  #idleTime = 0;
  #haltedAt: number | undefined;
  #profile: Profile | undefined;

  constructor(vm: Machine, symbols: Symbols, onStop: () => void) {
    this.#vm = vm;
    this.#symbols = symbols;
    this.#onStop = onStop;
    this.#start = { ...vm.cpu.stats(), time: vm.clock.now() };
  }

  /** The same switcher, but that it comes back when a sample is due. */
  around(inner: Switcher): Switcher {
    const { cpu, clock } = this.#vm;
    const run: Switcher["run"] = (budget) => {
      this.#wake();
      const before = cpu.retired();
      const outcome = inner.run(Math.min(budget, this.#countdown));
      this.#countdown -= cpu.retired() - before;
      if (this.#countdown <= 0) this.#sample();
      if (outcome === "idle") this.#haltedAt = clock.now();
      return outcome;
    };
    return { ...inner, run };
  }

  stop(): Profile {
    this.#onStop();
    this.#wake();
    return this.#profile ??= printable(this.#summarize(), formatProfile);
  }

  [Symbol.dispose](): void {
    this.stop();
  }

  #wake(): void {
    if (this.#haltedAt === undefined) return;
    this.#idleTime += Math.max(0, this.#vm.clock.now() - this.#haltedAt);
    this.#haltedAt = undefined;
  }

  #sample(): void {
    const vm = this.#vm;
    const address = nextInstruction(vm);
    const { name, module } = this.#symbols.lookup(address) ?? {};
    const nameless = vm.regs.cpl === USER_RING ? "user" : hex(alignDown(address, PAGE_SIZE), 8);
    const label = name === undefined ? `[${nameless}]` : name + (module ? ` [${module}]` : "");
    this.#samples.set(label, (this.#samples.get(label) ?? 0) + 1);
    // Even gaps could keep in step with a loop.
    this.#phase = (this.#phase + GOLDEN_RATIO) % 1;
    this.#countdown = Math.round(MEAN_GAP * (0.5 + this.#phase));
  }

  #summarize(): Profile {
    const end = this.#vm.cpu.stats();
    const hot = end.hotInstructions - this.#start.hotInstructions;
    const cold = end.coldInstructions - this.#start.coldInstructions;
    const total = this.#samples.values().reduce((sum, count) => sum + count, 0);
    return {
      samples: total,
      idle: share(this.#idleTime, this.#vm.clock.now() - this.#start.time),
      instructions: hot + cold,
      tiers: { hot: share(hot, hot + cold), cold: share(cold, hot + cold) },
      symbols: [...this.#samples].sort(([, a], [, b]) => b - a)
        .map(([symbol, samples]) => ({ symbol, samples, share: share(samples, total) })),
    };
  }
}

function share(part: number, whole: number): number {
  return whole > 0 ? part / whole : 0;
}

function formatProfile({ samples, idle, instructions, tiers, symbols }: Profile): string {
  const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
  return [
    `${instructions} instructions: ${percent(tiers.hot)} in the hot tier, ` +
    `${percent(tiers.cold)} in the cold tier`,
    `${samples} samples; idle ${percent(idle)} of the time`,
    ...symbols.slice(0, ROWS_SHOWN).map((row) =>
      `${percent(row.share).padStart(7)}  ${row.symbol}`
    ),
  ].join("\n");
}
