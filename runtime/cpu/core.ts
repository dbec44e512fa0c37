/** One CPU's state and its parts: what the TypeScript half of every instruction works on. */

import type { Machine } from "../machine.ts";
import type { CpuExit, Msr } from "../roles.ts";
import { type CodeMode, codeMode, CodePages } from "./code-pages.ts";
import { DebugRegisters } from "./debug-registers.ts";
import { Descriptor } from "./descriptor.ts";
import { Fault } from "./fault.ts";
import { storedFlags } from "./flags.ts";
import { Hooks } from "./hooks.ts";
import { CPU_AREA_END, State, SUPERVISOR_TLB, TABLE_SIZES, USER_TLB } from "./layout.ts";
import { LinearMemory } from "./linear-memory.ts";
import { CpuState } from "./state.ts";
import { Tlb } from "./tlb.ts";
import { Linker } from "./wasm/module.ts";
import { ALL_FLAGS, Cr0, Flag, Seg, STATUS_FLAGS, USER_RING } from "./x86.ts";

/** The selectors that Linux's boot protocol asks for. */
const BOOT_CODE = 0x10;
const BOOT_DATA = 0x18;

export class Core {
  readonly state: CpuState;
  readonly tlb: Tlb;
  readonly code: CodePages;
  readonly debug: DebugRegisters;
  readonly hooks: Hooks;
  readonly memory: LinearMemory;
  readonly linker: Linker<Core>;
  readonly msrs = new Map<number, Msr>();

  tscAdjustment = 0n;
  halted = true;
  interruptsHeld = false;
  nmiPending = false;
  /** From the delivery of an NMI until the next `iret`. */
  nmiBlocked = false;
  /** The retired count at which a load of SS holds off debug exceptions, as well as interrupts. */
  stackShadow = -1;
  /** The retired count at which RF holds off instruction breakpoints. */
  resumedAt = -1;
  /** The retired count at which the run loop last had its turn. */
  dispatchedAt = -1;
  fault: Fault | undefined;
  /** An exit that an instruction has asked for. */
  exit: CpuExit | undefined;
  /** Where a script has sent the CPU since the current instruction began. */
  diversion: number | undefined;
  /** For each TLB, the mode and the code segment for which its entry maps were chosen. */
  readonly #fetching = [false, true].map((user) => ({
    mode: codeMode(user, false, false),
    code: Descriptor.NULL,
  }));
  #storedFlags: (() => number) | undefined;

  constructor(readonly vm: Machine) {
    const { wasm, ramOffset } = vm.memory.backing;
    if (ramOffset < CPU_AREA_END) {
      throw new RangeError("too little memory is set aside for the CPU");
    }
    const state = this.state = new CpuState(wasm);
    this.tlb = new Tlb(state.words, ramOffset);
    this.code = new CodePages(this.tlb);
    this.debug = new DebugRegisters(() => this.reconsiderPages());
    this.hooks = new Hooks(() => this.reconsiderPages());
    this.memory = new LinearMemory(vm, state, this.tlb, this.code, this.debug, this.hooks);
    this.linker = new Linker({ memoryBytes: CPU_AREA_END, tableSizes: TABLE_SIZES }, wasm, this);

    state.set(State.cr0, Cr0.PE | Cr0.ET);
    this.eflags = 0;
    for (const segment of [Seg.ES, Seg.SS, Seg.DS, Seg.FS, Seg.GS]) {
      state.setSegment(segment, BOOT_DATA, Descriptor.flat("data", 0));
    }
    this.enterCode(BOOT_CODE, Descriptor.flat("code", 0), 0, 0);
  }

  /** How the code at `eip` is to be translated. */
  get mode(): CodeMode {
    return this.#fetching[Number(this.state.isUser)].mode;
  }

  get eflags(): number {
    this.#storedFlags ??= this.linker.link(storedFlags);
    return this.state.get(State.eflags) | this.#storedFlags();
  }

  set eflags(value: number) {
    const { state } = this;
    const checkedAlignment = this.memory.checksAlignment;
    state.set(State.eflags, value & ALL_FLAGS & ~STATUS_FLAGS | Flag.ALWAYS_SET);
    state.set(State.flagKinds, 0);
    state.set(State.flagLeft, value & STATUS_FLAGS);
    if (this.memory.checksAlignment && !checkedAlignment) this.tlb.closeAll();
    if (value & (Flag.TF | Flag.RF) || value & Flag.IF && state.get(State.interruptLine)) {
      state.requestAttention();
    }
  }

  raise(vector: number, errorCode = 0): never {
    throw new Fault(vector, errorCode);
  }

  /** Like `raise`, for a handler that then returns by itself: a throw costs microseconds. */
  abandon(fault: Fault): void {
    this.fault = fault;
    this.state.requestAttention();
  }

  /** Ends the run with `exit`, once the current instruction has retired. */
  exitWith(exit: CpuExit): void {
    this.exit = exit;
    this.state.requestAttention();
  }

  /** Sends the CPU elsewhere, and wakes it. A listener may do that in the middle of an instruction. */
  divert(eip: number): void {
    this.state.eip = this.diversion = eip;
    this.halted = false;
  }

  /** Forgets every translation, that of the running code included. */
  flushTlb(): void {
    this.tlb.translations.flushAll();
    this.state.requestAttention();
  }

  /** What is watched has changed, so no page may count on its fast path. */
  reconsiderPages(): void {
    this.tlb.closeAll();
    this.state.requestAttention();
  }

  /** Loads CS and jumps. The selector's RPL becomes `cpl`, except in virtual-8086 mode. */
  enterCode(selector: number, code: Descriptor, eip: number, cpl: number): void {
    const { state } = this;
    state.setSegment(Seg.CS, state.hasFlag(Flag.VM) ? selector : selector & ~USER_RING | cpl, code);
    if (cpl === USER_RING && !state.isUser) {
      state.set(State.userEntries, state.get(State.userEntries) + 1);
    }
    state.set(State.cpl, cpl);
    state.set(State.transferred, 1);
    state.eip = eip;
    this.updateMode();
  }

  /** Must follow any change to CS, SS, DS, ES or the privilege level. */
  updateMode(): void {
    const { state } = this;
    const { isUser } = state;
    const code = state.segment(Seg.CS);
    const stack = state.segment(Seg.SS);
    const flat = code.isFlat && code.big && stack.big && stack.isFlatData &&
      state.segment(Seg.DS).isFlatData && state.segment(Seg.ES).isFlatData;
    const mode = codeMode(isUser, !flat, !code.big);
    state.set(State.tlb, isUser ? USER_TLB : SUPERVISOR_TLB);

    // An entry map also knows where the code segment ends.
    const fetching = this.#fetching[Number(isUser)];
    const sameBounds = flat ||
      code.base === fetching.code.base && code.limit === fetching.code.limit;
    if (fetching.mode === mode && sameBounds) return;
    this.tlb.forgetFetches(isUser);
    fetching.mode = mode;
    fetching.code = code;
    state.set(State.segmentedRings, Number(this.#fetching.some(({ mode }) => mode.segmented)));
  }
}
