/** A sampling profiler. It looks between slices, by the host's clock, so the guest cannot tell. */

import { USER_RING } from "../cpu/x86.ts";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import type { CpuStats } from "../roles.ts";
import { alignDown, PAGE_SIZE } from "../size.ts";
import { nextInstruction } from "./peek.ts";
import { printable } from "./printable.ts";
import type { Symbols } from "./types.ts";

const INTERVAL_MS = 1;
const ROWS_SHOWN = 20;

/** Where the guest spent its time. As a string, it is a table. Shares run from 0 to 1. */
export interface Profile {
  /** How often the guest was found at work. */
  readonly samples: number;
  /** The share of all looks that found it halted. */
  readonly idle: number;
  readonly instructions: number;
  /** The share of the instructions that each tier ran. */
  readonly tiers: { readonly hot: number; readonly cold: number };
  /** The hottest first. Code with no symbol is `[user]` in ring 3, and else goes by its page. */
  readonly symbols: readonly { symbol: string; samples: number; share: number }[];
}

/** A profile that is being taken. */
export class Profiler implements Disposable {
  readonly #vm: Machine;
  readonly #symbols: Symbols;
  readonly #links = new DisposableStack();
  readonly #samples = new Map<string, number>();
  readonly #start: CpuStats;
  #idleLooks = 0;
  /** The count of instructions at which the CPU last halted. */
  #haltedAt: number | undefined;
  #profile: Profile | undefined;

  constructor(vm: Machine, symbols: Symbols) {
    this.#vm = vm;
    this.#symbols = symbols;
    this.#start = { ...vm.cpu.stats() };
    const timer = setInterval(() => this.#look(), INTERVAL_MS);
    Deno.unrefTimer(timer);
    this.#links.defer(() => clearInterval(timer));
    this.#links.use(vm.on("idle", () => this.#haltedAt = vm.instructions));
    this.#links.use(vm.on("exit", () => this.stop()));
    if (vm.exit) this.stop();
  }

  /** Ends the sampling, as the guest's exit does too. */
  stop(): Profile {
    this.#links.dispose();
    return this.#profile ??= printable(this.#summarize(), formatProfile);
  }

  [Symbol.dispose](): void {
    this.stop();
  }

  #look(): void {
    const vm = this.#vm;
    if (vm.state !== "running") return;
    if (vm.instructions === this.#haltedAt) return void this.#idleLooks++;
    const address = nextInstruction(vm);
    const { name, module } = this.#symbols.lookup(address) ?? {};
    const nameless = vm.regs.cpl === USER_RING ? "user" : hex(alignDown(address, PAGE_SIZE), 8);
    const label = name === undefined ? `[${nameless}]` : name + (module ? ` [${module}]` : "");
    this.#samples.set(label, (this.#samples.get(label) ?? 0) + 1);
  }

  #summarize(): Profile {
    const end = this.#vm.cpu.stats();
    const hot = end.hotInstructions - this.#start.hotInstructions;
    const cold = end.coldInstructions - this.#start.coldInstructions;
    const total = this.#samples.values().reduce((sum, count) => sum + count, 0);
    return {
      samples: total,
      idle: share(this.#idleLooks, this.#idleLooks + total),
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
