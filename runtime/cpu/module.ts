/** The CPU as a module. */

import { InputError } from "../errors.ts";

import { defineModule, type Module } from "../module.ts";
import type { Cpu, SegmentInfo, SegmentName } from "../roles.ts";
import { Core } from "./core.ts";
import { State } from "./layout.ts";
import { registersOf } from "./registers.ts";
import { Runner } from "./run.ts";
import { restoreCpu, saveCpu } from "./saved-state.ts";
import { readImage, writeImage } from "./simd/state.ts";
import { defineArchitecturalMsrs } from "./system/msr.ts";
import { Seg } from "./x86.ts";
import { resetFloatingPoint } from "./x87/reset.ts";

/** Options for {@link x86Cpu}. */
export interface X86CpuOptions {
  /**
   * `auto`, the default, compiles code once it is hot. `cold` never compiles, and `hot` compiles
   * at first sight. The guest cannot tell them apart, except by the clock.
   */
  tier?: "auto" | "cold" | "hot";
}

/** How often a block runs before it is compiled. For `auto`, about when that starts to pay. */
const THRESHOLDS = { auto: 1500, cold: Infinity, hot: 0 } as const;

function describeSegment({ state }: Core, name: SegmentName): SegmentInfo {
  const index = Seg[name.toUpperCase() as keyof typeof Seg];
  if (index === undefined) throw new RangeError(`there is no segment register "${name}"`);
  const { base, limit, big } = state.segment(index);
  return { selector: state.selector(index), base, limit, bits: big ? 32 : 16 };
}

function createCpu(core: Core, threshold: number): Cpu {
  const runner = new Runner(core, threshold);
  defineArchitecturalMsrs(core);
  resetFloatingPoint(core.state.view);
  core.vm.memory.onWrite((address, length) => core.memory.noteWrite(address, length));
  return {
    regs: registersOf(core),
    run: (budget) => runner.run(budget),
    requestYield: () => runner.requestYield(),
    retired: () => core.state.retired,
    deliver: (trap) => runner.deliver(trap),
    setInterruptLine: (raised) => runner.setInterruptLine(raised),
    raiseNmi: () => runner.raiseNmi(),
    flushTlb(address) {
      if (address === undefined) core.tlb.translations.flushAll();
      else core.tlb.translations.flushPage(address);
      core.state.requestAttention();
    },
    segment: (name) => describeSegment(core, name),
    defineMsr: (index, msr) => void core.msrs.set(index, msr),
    stats: () => runner.stats(),
    holdInterrupts(held) {
      core.interruptsHeld = held;
      core.state.requestAttention();
    },
    interruptsHeld: () => core.interruptsHeld,
    midInstruction: () => core.state.get(State.suspended) !== 0,
    floatState: () => readImage(core),
    setFloatState: (image) => writeImage(core, image),
    onExecute: (linear, hook) => core.hooks.addExecute(linear >>> 0, hook),
    onStep: (unit, hook) => core.hooks.addStep(unit, hook),
    onAccess: (range, hook) => core.hooks.addAccess(range, hook),
  };
}

/** The 32-bit x86 core. Every board has one; pass another in `modules` to choose its tier. */
export function x86Cpu({ tier = "auto" }: X86CpuOptions = {}): Module {
  if (!Object.hasOwn(THRESHOLDS, tier)) {
    throw new InputError(`unknown tier "${tier}"; use ${Object.keys(THRESHOLDS).join(", ")}`);
  }
  return defineModule({
    name: "cpu",
    provides: ["cpu"],
    setup(vm) {
      const core = new Core(vm);
      const cpu = createCpu(core, THRESHOLDS[tier]);
      vm.provide("cpu", cpu);
      return {
        describe: () => ({ tier, ...cpu.stats() }),
        save: () => saveCpu(core),
        restore: (state) => restoreCpu(core, state),
      };
    },
  });
}
