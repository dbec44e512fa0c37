/** `vm.regs`: the CPU's registers as plain properties. */

import { hex } from "../format.ts";
import type { DescriptorTable, Registers } from "../roles.ts";
import type { Core } from "./core.ts";
import { DEBUG_REGISTERS } from "./debug-registers.ts";
import { Descriptor, rplOf } from "./descriptor.ts";
import { Fault, Unsupported } from "./fault.ts";
import { CONTROL_REGISTERS, readControl, writeControl, writeEfer } from "./system/control.ts";
import { codeSegmentAtRpl, loadLdt, loadSegment, loadTaskRegister } from "./system/segments.ts";
import { exceptionName, Flag, Reg, Seg, USER_RING, Vector } from "./x86.ts";

type Accessors = [get: () => number, set: (value: number) => void];

function loadCs(core: Core, selector: number): void {
  const { state } = core;
  if (state.hasFlag(Flag.VM)) {
    return core.enterCode(selector, Descriptor.virtual8086(selector), state.eip, USER_RING);
  }
  core.enterCode(selector, codeSegmentAtRpl(core, selector, Vector.GP), state.eip, rplOf(selector));
}

function numericRegisters(core: Core): Record<string, Accessors> {
  const { state, debug } = core;
  const all: Record<string, Accessors> = {};
  for (const [name, index] of Object.entries(Reg)) {
    all[name.toLowerCase()] = [
      () => state.registers[index],
      (value) => state.registers[index] = value,
    ];
  }
  all.eip = [() => state.eip, (value) => core.divert(value)];
  all.eflags = [
    () => core.eflags,
    (value) => core.eflags = value & ~Flag.VM | core.eflags & Flag.VM,
  ];
  all.cs = [() => state.selector(Seg.CS), (selector) => loadCs(core, selector)];
  for (const name of ["SS", "DS", "ES", "FS", "GS"] as const) {
    const load = (selector: number): void => loadSegment(core, Seg[name], selector);
    all[name.toLowerCase()] = [() => state.selector(Seg[name]), load];
  }
  all.ldtr = [() => state.selector(Seg.LDTR), (selector) => loadLdt(core, selector)];
  all.tr = [() => state.selector(Seg.TR), (selector) => loadTaskRegister(core, selector)];
  for (const index of CONTROL_REGISTERS) {
    all[`cr${index}`] = [
      () => readControl(core, index),
      (value) => writeControl(core, index, value),
    ];
  }
  all.efer = [() => state.efer, (value) => writeEfer(core, value)];
  for (const index of DEBUG_REGISTERS) {
    all[`dr${index}`] = [() => debug.read(index), (value) => debug.write(index, value)];
  }
  return all;
}

/** A negative number is taken as two's complement, since JavaScript's bit operators make those. */
function checked(name: string, value: number, bits: number): number {
  if (Number.isInteger(value) && value >= -(2 ** (bits - 1)) && value < 2 ** bits) {
    return value >>> 0 & 2 ** bits - 1;
  }
  throw new RangeError(`${name} takes a ${bits}-bit whole number, not ${Deno.inspect(value)}`);
}

function write(core: Core, name: string, set: Accessors[1], value: number): void {
  const isSelector = name.toUpperCase() in Seg;
  const { cr2 } = core.state;
  try {
    set(checked(name, value, isSelector ? 16 : 32));
  } catch (error) {
    if (!(error instanceof Fault || error instanceof Unsupported)) throw error;
    core.state.cr2 = cr2;
    const cause = error instanceof Fault ? exceptionName(error.vector) : error.message;
    throw new RangeError(`the CPU refuses ${name} = ${hex(value >>> 0)}: ${cause}`);
  }
  // Decoded code may rest on the old value.
  core.state.requestAttention();
}

export function registersOf(core: Core): Registers {
  const { state } = core;
  const regs = {};
  const define = <Value>(name: string, get: () => Value, set?: (value: Value) => void): void => {
    Object.defineProperty(regs, name, { get, set, enumerable: true });
  };
  for (const [name, [get, set]] of Object.entries(numericRegisters(core))) {
    define(name, get, (value) => write(core, name, set, value));
  }
  for (const name of ["gdtr", "idtr"] as const) {
    define<DescriptorTable>(name, () => ({ ...state[name] }), ({ base, limit }) => {
      state[name] = {
        base: checked(`${name}.base`, base, 32) >>> 0,
        limit: checked(`${name}.limit`, limit, 16),
      };
    });
  }
  define("cpl", () => state.cpl);
  Object.defineProperty(regs, Symbol.for("Deno.customInspect"), {
    value: (inspect: typeof Deno.inspect, options: Deno.InspectOptions) =>
      inspect({ ...regs }, options),
  });
  return Object.preventExtensions(regs) as Registers;
}
