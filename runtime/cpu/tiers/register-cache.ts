/** The general registers while a region is compiled: in locals, and stored only before an exit. */

import { NO_REGISTER, State } from "../layout.ts";
import { type FunctionBuilder, peek, type Variable } from "../wasm/function.ts";
import { type I32, i32 } from "../wasm/value.ts";
import { REGISTER_COUNT, type Size } from "../x86.ts";

/** What is known of the registers at one point in the code. It is never changed, only replaced. */
export interface KnownRegisters {
  /** Undefined for one that is only in memory. */
  readonly values: readonly (I32 | undefined)[];
  /** One bit for each register that memory lacks. */
  readonly unsaved: number;
}

const NOTHING_KNOWN: KnownRegisters = {
  values: Array.from({ length: REGISTER_COUNT }),
  unsaved: 0,
};

function addressOf(index: number): number {
  return State.registers + 4 * index;
}

/** Byte registers 4 to 7 are the second bytes of registers 0 to 3. */
export function locateRegister(index: number, size: Size): { register: number; shift: number } {
  return size === 1
    ? { register: index & 3, shift: 8 * (index >> 2) }
    : { register: index, shift: 0 };
}

export function areSame(a: I32 | undefined, b: I32 | undefined): boolean {
  if (!a || !b) return false;
  if (a.constant !== undefined) return a.constant === b.constant;
  return a.root === b.root && a.offset === b.offset;
}

/** What two paths that have both been saved agree on. */
export function commonValues(a: KnownRegisters, b: KnownRegisters): KnownRegisters {
  const values = a.values.map((value, at) => areSame(value, b.values[at]) ? value : undefined);
  return { values, unsaved: 0 };
}

export class RegisterCache {
  known: KnownRegisters = NOTHING_KNOWN;
  /** The locals in which registers go round a loop. */
  #homes: Variable<I32>[] | undefined;

  constructor(private readonly f: FunctionBuilder) {}

  read(index: number, size: Size): I32 {
    if (index === NO_REGISTER) return i32(0);
    const { register, shift } = locateRegister(index, size);
    let value = this.known.values[register];
    if (!value) this.#put(register, value = this.f.load("i32", addressOf(register)), 0);
    return size === 4 ? value : this.f.let(value.shr(shift).truncate(size));
  }

  write(index: number, size: Size, value: I32): void {
    const { register, shift } = locateRegister(index, size);
    if (size !== 4) {
      const others = this.read(register, 4).and(~((1 << 8 * size) - 1 << shift));
      value = others.or(value.truncate(size).shl(shift));
    }
    this.#put(register, this.f.letSum(value), 1 << register);
  }

  /** Brings memory up to date. */
  save(): void {
    const { values, unsaved } = this.known;
    if (!unsaved) return;
    for (let index = 0; index < REGISTER_COUNT; index++) {
      if (unsaved & 1 << index) this.f.store("i32", addressOf(index), values[index]!);
    }
    this.known = { values, unsaved: 0 };
  }

  /** The value of a register, which is loaded where it is used if it is not known. */
  current(index: number): I32 {
    return this.known.values[index] ?? peek("i32", addressOf(index));
  }

  forgetAllBut(kept: readonly number[]): void {
    const values = this.known.values.map((value, at) => kept.includes(at) ? value : undefined);
    this.known = { values, unsaved: 0 };
  }

  /** Notes a value that memory already has. */
  learn(index: number, value: I32): void {
    this.#put(index, value, 0);
  }

  /** Within a loop, registers go from one path to the next in locals, as well as in memory. */
  sendHome(): void {
    this.#getHomes().forEach((home, index) => home.set(this.current(index)));
  }

  /** Takes from their homes the registers that are not known. */
  fetchFromHome(): void {
    const homes = this.#getHomes();
    const values = this.known.values.map((value, at) =>
      value ?? this.f.variable(homes[at].value).value
    );
    this.known = { values, unsaved: 0 };
  }

  /** Brackets code that may not run. What it changes must be read from memory afterwards. */
  fork(emit: (arm: (body: () => void) => () => void) => void): void {
    this.save();
    const before = this.known;
    const values = [...before.values];
    emit((body) => () => {
      body();
      this.save();
      this.known.values.forEach((value, index) => {
        if (value !== before.values[index]) values[index] = undefined;
      });
      this.known = before;
    });
    this.known = { values, unsaved: 0 };
  }

  #getHomes(): Variable<I32>[] {
    return this.#homes ??= NOTHING_KNOWN.values.map(() => this.f.permanent("i32"));
  }

  #put(index: number, value: I32, unsaved: number): void {
    const { known } = this;
    const values = known.values.slice();
    values[index] = value;
    this.known = { values, unsaved: known.unsaved | unsaved };
  }
}
