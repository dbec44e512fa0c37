/** What is known at one point of a region while it is compiled, and what stays so where paths meet. */

import type { CodePage } from "../code-pages.ts";
import { commonFlags, Flags, type KnownFlags } from "../flags.ts";
import type { FunctionBuilder, Variable } from "../wasm/function.ts";
import type { I32, Value } from "../wasm/value.ts";
import { commonValues, type KnownRegisters, RegisterCache } from "./register-cache.ts";
import { type Window, Windows } from "./windows.ts";

/** The pages that are known to be mapped as when the region was planned, by their distance. */
type CheckedPages = ReadonlyMap<number, CodePage>;

export interface Known {
  readonly flags: KnownFlags;
  readonly registers: KnownRegisters;
  readonly windows: readonly Window[];
  readonly pages: CheckedPages;
  readonly uncharged: number;
}

export class Knowledge {
  readonly flags: Flags;
  readonly registers: RegisterCache;
  readonly windows: Windows;
  pages: CheckedPages = new Map();
  /** Instructions on the current path that the fuel has not yet been charged for. */
  uncharged = 0;
  /** What the loops around this point will need on their next turn. */
  #carried: readonly (Value | undefined)[] = [];

  constructor(
    private readonly f: FunctionBuilder,
    private readonly fuel: Variable<I32>,
    tlb: I32,
    careful: boolean,
  ) {
    this.flags = new Flags(f);
    this.registers = new RegisterCache(f);
    this.windows = new Windows(f, tlb, careful);
  }

  get now(): Known {
    const { flags, registers, windows, pages, uncharged } = this;
    return {
      flags: flags.known,
      registers: registers.known,
      windows: windows.open,
      pages,
      uncharged,
    };
  }

  set now(known: Known) {
    this.flags.known = known.flags;
    this.registers.known = known.registers;
    this.windows.open = known.windows;
    this.pages = known.pages;
    this.uncharged = known.uncharged;
  }

  /** Brings memory and the fuel up to date. */
  save(): void {
    this.flags.save();
    this.registers.save();
    if (this.uncharged) this.fuel.set(this.fuel.value.sub(this.uncharged));
    this.uncharged = 0;
  }

  /** Keeps what all the paths agree on. Each was saved. */
  meet(paths: readonly Known[]): void {
    this.now = paths.reduce((a, b) => ({
      flags: commonFlags(a.flags, b.flags),
      registers: commonValues(a.registers, b.registers),
      windows: a.windows.filter((window) => b.windows.includes(window)),
      pages: new Map([...a.pages].filter(([distance]) => b.pages.has(distance))),
      uncharged: 0,
    }));
    this.recycle();
  }

  /** Forgets the flags, and all the registers but some. Compiled code never changes the TLB. */
  forgetAllBut(registers: readonly number[]): void {
    this.flags.known = {};
    this.registers.forgetAllBut(registers);
    this.recycle();
  }

  /** Emits a loop, each turn of which counts on what is known now. */
  carryThrough(emit: () => void): void {
    const outer = this.#carried;
    this.#carried = this.#live();
    emit();
    this.#carried = outer;
  }

  /** Frees the locals that nothing known lies in. */
  recycle(): void {
    this.windows.keepFor(this.registers.known.values);
    this.f.recycle(this.#live());
  }

  #live(): (Value | undefined)[] {
    const live = this.#carried.concat(this.registers.known.values, this.flags.live);
    for (const { pointer } of this.windows.open) live.push(pointer);
    return live;
  }
}
