/** The CPU in a snapshot: all that a guest can observe, and nothing that was derived from it. */

import { saved } from "../saved.ts";
import type { Core } from "./core.ts";
import { DEBUG_REGISTERS } from "./debug-registers.ts";
import { Descriptor } from "./descriptor.ts";
import { State } from "./layout.ts";
import { IMAGE_BYTES, readImage, writeImage } from "./simd/state.ts";

import { REGISTER_COUNT, Seg, USER_RING } from "./x86.ts";

const { u16, u32, flag, list, object } = saved;
const TABLE = object({ base: u32, limit: u16 });
const SEGMENTS = Object.values(Seg);

const CPU_STATE = object({
  retired: saved.count,
  registers: list(u32, REGISTER_COUNT),
  eip: u32,
  eflags: u32,
  cpl: saved.int(0, USER_RING),
  segments: list(object({ selector: u16, low: u32, high: u32 }), SEGMENTS.length),
  /** The linear address of the descriptor in TR, whose busy bit a task switch clears. */
  taskDescriptor: u32,
  gdtr: TABLE,
  idtr: TABLE,
  cr0: u32,
  cr2: u32,
  cr3: u32,
  cr4: u32,
  efer: u32,
  debugRegisters: list(u32, DEBUG_REGISTERS.length),
  pendingDebugTrap: u16,
  sysenter: object({ cs: u32, esp: u32, eip: u32 }),
  tscAdjustment: saved.bigint,
  fxsave: saved.bytes(IMAGE_BYTES),
  translations: saved.bytes(),
  halted: flag,
  interruptLine: flag,
  interruptsHeld: flag,
  interruptShadow: flag,
  stackShadow: flag,
  resumed: flag,
  nmiPending: flag,
  nmiBlocked: flag,
});

export function saveCpu(core: Core): ReturnType<typeof CPU_STATE> {
  const { state, debug, halted, interruptsHeld, nmiPending, nmiBlocked } = core;
  const { retired, eip, cpl, gdtr, idtr, cr0, cr2, cr3, cr4, efer } = state;
  return {
    ...{ retired, eip, cpl, gdtr, idtr, cr0, cr2, cr3, cr4, efer },
    ...{ halted, interruptsHeld, nmiPending, nmiBlocked },
    registers: [...state.registers],
    eflags: core.eflags,
    segments: SEGMENTS.map((index) => {
      const { low, high } = state.segment(index);
      return { selector: state.selector(index), low: low >>> 0, high: high >>> 0 };
    }),
    taskDescriptor: state.segment(Seg.TR).address >>> 0,
    debugRegisters: DEBUG_REGISTERS.map((index) => debug.read(index)),
    pendingDebugTrap: debug.pending,
    sysenter: {
      cs: state.get(State.sysenterCs) >>> 0,
      esp: state.get(State.sysenterEsp) >>> 0,
      eip: state.get(State.sysenterEip) >>> 0,
    },
    tscAdjustment: core.tscAdjustment,
    fxsave: readImage(core),
    translations: new Uint8Array(core.tlb.translations.save().buffer),
    interruptLine: state.get(State.interruptLine) !== 0,
    interruptShadow: state.inShadow,
    stackShadow: core.stackShadow === retired,
    resumed: core.resumedAt === retired,
  };
}

export function restoreCpu(core: Core, unchecked: unknown): void {
  const { state, debug } = core;
  const from = CPU_STATE(unchecked);
  const { retired, eip, gdtr, idtr, cr2, cr3, efer } = from;
  const { halted, interruptsHeld, nmiPending, nmiBlocked } = from;
  Object.assign(state, { retired, eip, gdtr, idtr, cr2, cr3, efer });
  Object.assign(core, { halted, interruptsHeld, nmiPending, nmiBlocked });
  state.set(State.sysenterCs, from.sysenter.cs);
  state.set(State.sysenterEsp, from.sysenter.esp);
  state.set(State.sysenterEip, from.sysenter.eip);
  for (const name of ["cpl", "cr0", "cr4"] as const) state.set(State[name], from[name]);
  state.set(State.interruptLine, Number(from.interruptLine));
  state.set(State.shadow, from.interruptShadow ? retired : retired - 1);
  core.stackShadow = from.stackShadow ? retired : -1;
  core.resumedAt = from.resumed ? retired : -1;
  state.registers.set(from.registers);
  core.eflags = from.eflags;
  from.segments.forEach(({ selector, low, high }, index) => {
    state.setSegment(index, selector, new Descriptor(low | 0, high | 0, from.taskDescriptor));
  });
  core.updateMode();
  DEBUG_REGISTERS.forEach((index, at) => debug.write(index, from.debugRegisters[at]));
  debug.pending = from.pendingDebugTrap;
  core.tscAdjustment = BigInt.asIntN(64, from.tscAdjustment);
  writeImage(core, from.fxsave);
  const { buffer, length } = from.translations;
  core.tlb.translations.restore(new Int32Array(buffer, 0, length >> 2));
  core.hooks.forgetPast();
}
