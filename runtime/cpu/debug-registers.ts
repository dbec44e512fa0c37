/** DR0 to DR7: the guest's own breakpoints. */

import { PAGE_SHIFT } from "./x86.ts";

export const Dr6 = { HITS: 0xf, BD: 1 << 13, BS: 1 << 14, BT: 1 << 15 } as const;
const DR6_WRITABLE = Dr6.HITS | Dr6.BD | Dr6.BS | Dr6.BT;
const DR6_ALWAYS_SET = 0xffff0ff0;

export const Dr7 = { LOCAL_ENABLES: 0x155, GD: 1 << 13 } as const;
const DR7_WRITABLE = 0xffff23ff;
const DR7_ALWAYS_SET = 1 << 10;
const DR7_CONDITIONS_SHIFT = 16;

export const DR_STATUS = 6;
export const DR_CONTROL = 7;
export const DEBUG_REGISTERS = [0, 1, 2, 3, DR_STATUS, DR_CONTROL] as const;
const BREAKPOINT_COUNT = 4;

const CONDITIONS = ["execute", "write", "port", "access"] as const;
const LENGTHS = [1, 2, 8, 4];
type Use = "execute" | "read" | "write" | "port";

interface Breakpoint {
  readonly bit: number;
  readonly condition: (typeof CONDITIONS)[number];
  readonly start: number;
  readonly length: number;
}

export class DebugRegisters {
  /** DR6 bits of a debug trap that is due after the current instruction. */
  pending = 0;
  readonly #values = Uint32Array.of(0, 0, 0, 0, 0, 0, DR6_ALWAYS_SET, DR7_ALWAYS_SET);
  #enabled: Breakpoint[] = [];
  readonly #onChange: () => void;

  /** `onChange` is told when the watched pages may have changed. */
  constructor(onChange: () => void) {
    this.#onChange = onChange;
  }

  get active(): boolean {
    return this.#enabled.length > 0;
  }

  read(index: number): number {
    return this.#values[index];
  }

  write(index: number, value: number): void {
    if (index === DR_STATUS) value = value & DR6_WRITABLE | DR6_ALWAYS_SET;
    if (index === DR_CONTROL) value = value & DR7_WRITABLE | DR7_ALWAYS_SET;
    this.#values[index] = value;
    if (index === DR_STATUS) return;
    const wasActive = this.active;
    this.#enabled = this.#decode();
    if (wasActive || this.active) this.#onChange();
  }

  /** Records the cause of a debug exception that is about to be raised. */
  report(causes: number): void {
    this.write(DR_STATUS, this.read(DR_STATUS) & ~Dr6.HITS | causes);
    this.#values[DR_CONTROL] &= ~Dr7.GD;
  }

  /** The instructions that have a breakpoint. */
  get addresses(): number[] {
    return this.#enabled.filter(({ condition }) => condition === "execute").map(({ start }) =>
      start
    );
  }

  /** Whether each access to a linear page must be looked at. */
  watchesPage(linear: number): boolean {
    return this.active &&
      this.#enabled.some(({ condition, start }) =>
        condition !== "execute" && start >>> PAGE_SHIFT === linear >>> PAGE_SHIFT
      );
  }

  /** The DR6 bits of the breakpoints that a use of these addresses hits. */
  hits(use: Use, address: number, size: number): number {
    let bits = 0;
    for (const { bit, condition, start, length } of this.#enabled) {
      const applies = condition === "access"
        ? use === "read" || use === "write"
        : condition === use;
      if (applies && address < start + length && start < address + size) bits |= bit;
    }
    return bits;
  }

  #decode(): Breakpoint[] {
    const control = this.#values[DR_CONTROL];
    const enabled: Breakpoint[] = [];
    for (let i = 0; i < BREAKPOINT_COUNT; i++) {
      if ((control >> 2 * i & 3) === 0) continue;
      const fields = control >> (DR7_CONDITIONS_SHIFT + 4 * i);
      const length = LENGTHS[fields >> 2 & 3];
      const start = (this.#values[i] & -length) >>> 0;
      enabled.push({ bit: 1 << i, condition: CONDITIONS[fields & 3], start, length });
    }
    return enabled;
  }
}
