/** Hardware task switches (Intel SDM volume 3, "Task Switching"). */

import type { Core } from "../core.ts";
import { Dr6, Dr7, DR_CONTROL } from "../debug-registers.ts";
import { Descriptor, rplOf } from "../descriptor.ts";
import { State } from "../layout.ts";
import { Cr0, Flag, REGISTER_COUNT, Seg, USER_RING, Vector } from "../x86.ts";
import { writeControl } from "./control.ts";
import {
  checkEntryPoint,
  codeSegmentAtRpl,
  DATA_SEGMENTS,
  dataSegment,
  loadLdt,
  stackSegment,
  taskSegment,
} from "./segments.ts";
import { SystemStack } from "./stack.ts";
import { markBusy, readDescriptorAt, refuse } from "./tables.ts";
import { TSS_CR3, TSS_DEBUG_TRAP, TSS_LAYOUTS, TSS_LINK } from "./tss.ts";

export interface TaskSwitch {
  /** An interrupt or exception nests, as a call does. */
  readonly how: "jump" | "call" | "return";
  readonly selector: number;
  /** What the old task goes on with. */
  readonly eip: number;
  readonly eflags: number;
  readonly errorCode?: number;
}

interface TaskState {
  readonly eip: number;
  readonly eflags: number;
  readonly registers: readonly number[];
  readonly selectors: readonly number[];
  readonly ldt: number;
  readonly cr3: number | undefined;
  readonly debugTrap: boolean;
}

/** The 286 has no FS or GS. */
function segmentCount({ wordSize }: Descriptor): number {
  return (wordSize === 4 ? Seg.GS : Seg.DS) + 1;
}

function readTask({ memory }: Core, tss: Descriptor): TaskState {
  const { base, wordSize } = tss;
  const layout = TSS_LAYOUTS[wordSize];
  const wide = wordSize === 4;
  const upperHalf = wide ? 0 : ~0xffff;
  return {
    eip: memory.read(base + layout.eip, wordSize),
    eflags: memory.read(base + layout.eflags, wordSize),
    registers: Array.from(
      { length: REGISTER_COUNT },
      (_, i) => memory.read(base + layout.registers + i * wordSize, wordSize) | upperHalf,
    ),
    selectors: Array.from(
      { length: Seg.GS + 1 },
      (_, i) => i < segmentCount(tss) ? memory.read(base + layout.segments + i * wordSize, 2) : 0,
    ),
    ldt: memory.read(base + layout.ldt, 2),
    cr3: wide ? memory.read(base + TSS_CR3, 4) : undefined,
    debugTrap: wide && (memory.read(base + TSS_DEBUG_TRAP, 2) & 1) !== 0,
  };
}

function saveTask({ state, memory }: Core, eip: number, eflags: number): void {
  const tss = state.segment(Seg.TR);
  const { base, wordSize } = tss;
  const layout = TSS_LAYOUTS[wordSize];
  memory.write(base + layout.eip, wordSize, eip);
  memory.write(base + layout.eflags, wordSize, eflags);
  state.registers.forEach((value, i) => {
    memory.write(base + layout.registers + i * wordSize, wordSize, value);
  });
  for (let i = 0; i < segmentCount(tss); i++) {
    memory.write(base + layout.segments + i * wordSize, 2, state.selector(i));
  }
}

/** The selectors go in unchecked first, since a fault from here on belongs to the new task. */
function loadSegments(core: Core, { selectors, ldt, eip }: TaskState): void {
  const { state } = core;
  const virtual8086 = state.hasFlag(Flag.VM);
  const cs = selectors[Seg.CS];
  selectors.forEach((selector, segment) => {
    const descriptor = virtual8086 ? Descriptor.virtual8086(selector) : Descriptor.NULL;
    state.setSegment(segment, selector, descriptor);
  });
  state.setSegment(Seg.LDTR, ldt, Descriptor.NULL);
  core.enterCode(cs, state.segment(Seg.CS), eip, virtual8086 ? USER_RING : rplOf(cs));

  loadLdt(core, ldt, Vector.TS);
  if (virtual8086) return;
  try {
    state.setSegment(Seg.CS, cs, codeSegmentAtRpl(core, cs, Vector.TS));
    const ss = selectors[Seg.SS];
    state.setSegment(Seg.SS, ss, stackSegment(core, ss, state.cpl, Vector.TS));
    for (const segment of DATA_SEGMENTS) {
      state.setSegment(
        segment,
        selectors[segment],
        dataSegment(core, selectors[segment], Vector.TS),
      );
    }
  } finally {
    core.updateMode();
  }
}

export function switchTask(core: Core, request: TaskSwitch): void {
  const { state, debug } = core;
  const { how, selector, errorCode } = request;
  const tss = how === "return"
    ? taskSegment(core, selector, "busy-tss", Vector.TS)
    : taskSegment(core, selector, "tss", Vector.GP);
  if (tss.limit < TSS_LAYOUTS[tss.wordSize].minimumLimit) refuse(core, Vector.TS, selector);
  const next = readTask(core, tss);

  const old = state.segment(Seg.TR);
  saveTask(core, request.eip, how === "return" ? request.eflags & ~Flag.NT : request.eflags);
  if (how === "call") core.memory.write(tss.base + TSS_LINK, 2, state.selector(Seg.TR));
  else if (old.present) markBusy(core, readDescriptorAt(core, old.address), false);
  state.setSegment(Seg.TR, selector, markBusy(core, tss, true));

  state.set(State.cr0, state.cr0 | Cr0.TS);
  debug.write(DR_CONTROL, debug.read(DR_CONTROL) & ~Dr7.LOCAL_ENABLES);
  state.registers.set(next.registers);
  core.eflags = how === "call" ? next.eflags | Flag.NT : next.eflags;
  if (next.cr3 !== undefined && state.cr0 & Cr0.PG) writeControl(core, 3, next.cr3);
  loadSegments(core, next);

  if (errorCode !== undefined) {
    const stack = SystemStack.current(core);
    stack.push(tss.wordSize, errorCode);
    stack.commit();
  }
  checkEntryPoint(core, state.segment(Seg.CS), next.eip);
  if (next.debugTrap) debug.pending |= Dr6.BT;
  state.requestAttention();
}
