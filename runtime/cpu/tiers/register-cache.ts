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

const NOTHING_KNOWN: KnownRegisters = { values: Array(REGISTER_COUNT).fill(undefined), unsaved: 0 };

function addressOf(index: number): number {
  return State.registers + 4 * index;
}

/** Byte registers 4 to 7 are the second bytes of registers 0 to 3. */
function locate(index: number, size: Size): { register: number; shift: number } {
  return size === 1
    ? { register: index & 3, shift: 8 * (index >> 2) }
    : { register: index, shift: 0 };
}

export class RegisterCache {
  known: KnownRegisters = NOTHING_KNOWN;
  /** The locals in which registers go round a loop. */
  #homes: Variable<I32>[] | undefined;

  constructor(private readonly f: FunctionBuilder) {}

  read(index: number, size: Size): I32 {
    if (index === NO_REGISTER) return i32(0);
    const { register, shift } = locate(index, size);
    let value = this.known.values[register];
    if (!value) this.#put(register, value = this.f.load("i32", addressOf(register)), 0);
    return size === 4 ? value : this.f.let(value.shr(shift).truncate(size));
  }

  write(index: number, size: Size, value: I32): void {
    const { register, shift } = locate(index, size);
    if (size !== 4) {
      const others = this.read(register, 4).and(~(2 ** (8 * size) - 1 << shift));
      value = others.or(value.truncate(size).shl(shift));
    }
    this.#put(register, this.f.letSum(value), 1 << register);
  }

  /** Brings memory up to date. */
  save(): void {
    const { values, unsaved } = this.known;
    if (!unsaved) return;
    values.forEach((value, index) => {
      if (unsaved & 1 << index) this.f.store("i32", addressOf(index), value!);
    });
    this.known = { values, unsaved: 0 };
  }

  /** Before a branch to where paths meet, puts the registers where `arrive` will look for them. */
  depart(inHomes: boolean): void {
    this.save();
    if (!inHomes) return;
    const moves = this.#getHomes().map((home, index) =>
      [home, this.known.values[index] ?? peek("i32", addressOf(index))] as const
    );
    this.f.assign(moves.filter(([home, value]) => home.value !== value));
  }

  arrive(inHomes: boolean): void {
    const values = inHomes ? this.#getHomes().map((home) => home.value) : NOTHING_KNOWN.values;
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
    this.known = { values: known.values.with(index, value), unsaved: known.unsaved | unsaved };
  }
}
