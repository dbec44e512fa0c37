/** What is known at one point of a region while it is compiled, and what stays so where paths meet. */

import { commonFlags, Flags, type KnownFlags } from "../flags.ts";
import { commonMemories, Memo, type Memories } from "../memo.ts";
import type { FunctionBuilder, Variable } from "../wasm/function.ts";
import type { I32, Value } from "../wasm/value.ts";
import { leaveRegion, Outcome } from "./calling.ts";
import type { Exits } from "./exits.ts";
import type { Node } from "./graph.ts";
import { commonValues, type KnownRegisters, RegisterCache } from "./register-cache.ts";
import { type Window, Windows } from "./windows.ts";

/** The pages that are known to be mapped as when the region was planned, by their distance. */
type CheckedPages = readonly number[];

export interface Known {
  readonly flags: KnownFlags;
  readonly registers: KnownRegisters;
  readonly windows: readonly Window[];
  readonly pages: CheckedPages;
  readonly memories: Memories;
  readonly uncharged: number;
}

export class Knowledge {
  readonly flags: Flags;
  readonly registers: RegisterCache;
  readonly windows: Windows;
  readonly memo = new Memo();
  pages: CheckedPages = [0];
  /** Instructions on the current path that the fuel has not yet been charged for. */
  uncharged = 0;
  /** What the loops around this point will need on their next turn. */
  #carried: readonly (Value | undefined)[] = [];

  constructor(
    private readonly f: FunctionBuilder,
    private readonly charged: Variable<I32>,
    private readonly exits: Exits,
    readonly tlb: I32,
    private readonly careful: boolean,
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
      memories: this.memo.known,
      pages,
      uncharged,
    };
  }

  set now(known: Known) {
    this.flags.known = known.flags;
    this.registers.known = known.registers;
    this.windows.open = known.windows;
    this.pages = known.pages;
    this.memo.known = known.memories;
    this.uncharged = known.uncharged;
  }

  get fuel(): I32 {
    return this.charged.value.sub(this.uncharged);
  }

  /** Hands the instruction at `eip` to the cold tier if there is trouble. */
  escape(eip: I32, trouble: I32): void {
    this.#leaveIf(trouble, () => leaveRegion(this.f, eip, this.fuel, Outcome.ESCAPED));
  }

  /** Like `escape`, for a failed lookup. */
  miss({ depth }: Node, eip: I32, missed: I32): void {
    if (this.careful) this.escape(eip, missed);
    else this.#leaveIf(missed, () => this.exits.afterMiss(depth, eip, this.fuel));
  }

  /** Brings memory and the fuel up to date. */
  save(): void {
    this.flags.save();
    this.registers.save();
    if (this.uncharged) this.charged.set(this.fuel);
    this.uncharged = 0;
  }

  /** Keeps what all the paths agree on. Each was saved. */
  meet(paths: readonly Known[]): void {
    this.now = paths.reduce((a, b) => ({
      flags: commonFlags(a.flags, b.flags),
      registers: commonValues(a.registers, b.registers),
      windows: a.windows.filter((window) => b.windows.includes(window)),
      pages: a.pages.filter((distance) => b.pages.includes(distance)),
      memories: commonMemories(a.memories, b.memories),
      uncharged: 0,
    }));
    this.recycle();
  }

  /** Forgets the flags, and all the registers but some. Compiled code never changes the TLB. */
  forgetAllBut(registers: readonly number[]): void {
    this.flags.known = {};
    this.memo.forget();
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

  #leaveIf(trouble: I32, leave: () => void): void {
    if (trouble.constant === 0) return;
    // Stores are cheap, and here they serve every later exit too.
    this.registers.save();
    this.f.ifRarely(trouble, () => {
      this.flags.store();
      leave();
    });
  }

  #live(): (Value | undefined)[] {
    const live = this.flags.live;
    for (const value of this.#carried) live.push(value);
    for (const value of this.registers.known.values) live.push(value);
    for (const { pointer } of this.windows.open) live.push(pointer);
    for (const value of this.memo.known.values()) live.push(value);
    return live;
  }
}
