/** The model-specific registers, and the time-stamp counter. */

import type { Msr } from "../../roles.ts";
import type { Core } from "../core.ts";
import { State } from "../layout.ts";
import { maskOf, Reg, Vector } from "../x86.ts";
import { writeEfer } from "./control.ts";

export const MsrIndex = {
  TIME_STAMP_COUNTER: 0x10,
  PLATFORM_ID: 0x17,
  APIC_BASE: 0x1b,
  TSC_ADJUST: 0x3b,
  MICROCODE_REVISION: 0x8b,
  ARCH_CAPABILITIES: 0x10a,
  SYSENTER_CS: 0x174,
  SYSENTER_ESP: 0x175,
  SYSENTER_EIP: 0x176,
  MACHINE_CHECK_CAPABILITIES: 0x179,
  MACHINE_CHECK_STATUS: 0x17a,
  MISC_ENABLE: 0x1a0,
  DEBUG_CONTROL: 0x1d9,
  EFER: 0xc0000080,
} as const;

/** In nanoseconds, roughly. */
const CLOCK_COST = 50;

/** This CPU does not speculate, so it can deny each flaw that the register has a bit for. */
const Immunity = {
  RDCL_NO: 1 << 0,
  SSB_NO: 1 << 4,
  MDS_NO: 1 << 5,
  IF_PSCHANGE_MC_NO: 1 << 6,
  TAA_NO: 1 << 8,
  SBDR_SSDP_NO: 1 << 13,
  FBSDP_NO: 1 << 14,
  PSDP_NO: 1 << 15,
} as const;

const MiscEnable = {
  FAST_STRINGS: 1 << 0,
  NO_BRANCH_TRACE: 1 << 11,
  NO_SAMPLING: 1 << 12,
} as const;

/** It always reads the same. A write of anything that `accepts` refuses raises #GP. */
function fixed(bits: Record<string, number>, accepts: (value: bigint) => boolean): Msr {
  return { read: () => BigInt(maskOf(bits)), write: accepts };
}

function stateMsr({ state }: Core, word: number): Msr {
  return {
    read: () => BigInt(state.get(word) >>> 0),
    write(value) {
      state.set(word, Number(BigInt.asUintN(32, value)));
      return true;
    },
  };
}

/** The counter is the guest's nanoseconds plus the adjustment; writing either moves the other. */
function countingFrom(core: Core, base: () => number): Msr {
  return {
    read: () => BigInt.asUintN(64, BigInt(base()) + core.tscAdjustment),
    write(value) {
      core.tscAdjustment = BigInt.asIntN(64, value - BigInt(base()));
      return true;
    },
  };
}

export function defineArchitecturalMsrs(core: Core): void {
  core.msrs
    .set(MsrIndex.TIME_STAMP_COUNTER, countingFrom(core, () => core.vm.clock.now()))
    .set(MsrIndex.TSC_ADJUST, countingFrom(core, () => 0))
    .set(MsrIndex.PLATFORM_ID, fixed({}, () => false))
    .set(MsrIndex.MICROCODE_REVISION, fixed({}, () => true))
    .set(MsrIndex.ARCH_CAPABILITIES, fixed(Immunity, () => false))
    .set(MsrIndex.SYSENTER_CS, stateMsr(core, State.sysenterCs))
    .set(MsrIndex.SYSENTER_ESP, stateMsr(core, State.sysenterEsp))
    .set(MsrIndex.SYSENTER_EIP, stateMsr(core, State.sysenterEip))
    // Nothing here can have a hardware error, so there are no banks to report one in.
    .set(MsrIndex.MACHINE_CHECK_CAPABILITIES, fixed({}, () => false))
    .set(MsrIndex.MACHINE_CHECK_STATUS, fixed({}, (value) => value === 0n))
    .set(MsrIndex.MISC_ENABLE, fixed(MiscEnable, () => true))
    .set(MsrIndex.DEBUG_CONTROL, fixed({}, (value) => value === 0n))
    .set(MsrIndex.EFER, {
      read: () => BigInt(core.state.efer),
      write(value) {
        if (value >> 32n) return false;
        writeEfer(core, Number(value));
        return true;
      },
    });
}

function msrAt(core: Core, index: number): Msr {
  return core.msrs.get(index) ?? core.raise(Vector.GP);
}

function loadEdxEax({ state: { registers } }: Core, value: bigint): void {
  registers[Reg.EAX] = Number(BigInt.asUintN(32, value));
  registers[Reg.EDX] = Number(BigInt.asUintN(32, value >> 32n));
}

export function readMsr(core: Core): void {
  loadEdxEax(core, msrAt(core, core.state.registers[Reg.ECX]).read());
}

export function writeMsr(core: Core): void {
  const { registers } = core.state;
  const value = BigInt(registers[Reg.EDX]) << 32n | BigInt(registers[Reg.EAX]);
  if (!msrAt(core, registers[Reg.ECX]).write(value)) core.raise(Vector.GP);
}

/** Gives the counter's low word, and leaves its high one in `State.timeStampHigh`. */
export function readTimeStamp({ state, vm, tscAdjustment }: Core): number {
  state.spend(CLOCK_COST);
  const now = vm.clock.now();
  // Linux reads it on every system call, and bigints are slow.
  if (!tscAdjustment) {
    state.set(State.timeStampHigh, now / 2 ** 32);
    return now | 0;
  }
  const count = BigInt(now) + tscAdjustment;
  state.set(State.timeStampHigh, Number(BigInt.asIntN(32, count >> 32n)));
  return Number(BigInt.asIntN(32, count));
}
