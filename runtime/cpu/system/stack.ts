/** The stack as gates and far transfers use it: any segment, and nothing changes until the end. */

import type { Core } from "../core.ts";
import type { Descriptor } from "../descriptor.ts";
import { Access } from "../linear-memory.ts";
import { Reg, Seg, type Size, USER_RING, Vector } from "../x86.ts";

const NESTING_MASK = 31;

export class SystemStack {
  constructor(
    private readonly core: Core,
    readonly selector: number,
    private readonly segment: Descriptor,
    public pointer: number,
    private readonly cpl: number,
    /** What #SS reports if the stack is too small. */
    private readonly errorCode = 0,
  ) {}

  static current(core: Core): SystemStack {
    const { state } = core;
    const esp = state.registers[Reg.ESP];
    return new SystemStack(core, state.selector(Seg.SS), state.segment(Seg.SS), esp, state.cpl);
  }

  move(distance: number): void {
    this.pointer = this.#merge(this.pointer, this.pointer + distance);
  }

  push(size: number, value: number): void {
    this.move(-size);
    this.core.memory.write(this.#top(size), size as Size, value, this.cpl === USER_RING);
  }

  pop(size: number): number {
    const value = this.core.memory.read(this.#top(size), size as Size, this.cpl === USER_RING);
    this.move(size);
    return value;
  }

  popSelector(size: number): number {
    return this.pop(size) & 0xffff;
  }

  /** Faults as a write to the top of the stack would. */
  probe(size: number): void {
    this.core.memory.reach(this.#top(size), size, Access.modify);
  }

  /** Loads SS and ESP. A 16-bit stack leaves the upper half of ESP as it was. */
  commit(): void {
    const { state } = this.core;
    state.setSegment(Seg.SS, this.selector, this.segment);
    state.registers[Reg.ESP] = this.#merge(state.registers[Reg.ESP], this.pointer);
  }

  #merge(old: number, value: number): number {
    return (this.segment.big ? value : old & ~0xffff | value & 0xffff) >>> 0;
  }

  #top(size: number): number {
    const offset = this.#merge(0, this.pointer);
    if (!this.segment.contains(offset, size)) this.core.raise(Vector.SS, this.errorCode);
    return (this.segment.base + offset) >>> 0;
  }
}

/** `enter`: a new frame, with copies of the pointers to the frames that it is nested in. */
export function enterFrame(core: Core, size: number, locals: number, nesting: number): void {
  const { registers } = core.state;
  const stack = SystemStack.current(core);
  const outer = SystemStack.current(core);
  outer.pointer = registers[Reg.EBP];
  stack.push(size, registers[Reg.EBP]);
  const frame = stack.pointer;
  nesting &= NESTING_MASK;
  for (let level = 1; level < nesting; level++) {
    outer.move(-size);
    stack.push(size, outer.pop(size));
    outer.move(-size);
  }
  if (nesting > 0) stack.push(size, frame);
  stack.move(-locals);
  stack.probe(size);
  stack.commit();
  registers[Reg.EBP] = size === 4 ? frame : registers[Reg.EBP] & ~0xffff | frame & 0xffff;
}
