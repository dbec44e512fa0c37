/**
 * Sharing one TLB lookup among accesses that lie close together, such as the pushes of a prologue
 * or the fields of a structure. The first of them checks a window that covers them all; since it is
 * compiled before the others are seen, its bounds are constants that they widen afterwards.
 */

import type { AccessName } from "../linear-memory.ts";
import { liesBeyondCode, lookUp, misses, tableFor } from "../tlb-lookup.ts";
import type { FunctionBuilder } from "../wasm/function.ts";
import { type I32, i32, LateConstant, select } from "../wasm/value.ts";
import { Outcome } from "./calling.ts";

/** The wider a window is, the more often it straddles two pages and is of no use. */
const MAX_WIDTH = 192;
const MAX_GROWTH = 64;
const WORD = 4;

export interface Window {
  /** Its bounds are offsets from this value. */
  readonly root: I32;
  readonly first: LateConstant;
  readonly lastWord: LateConstant;
  readonly table: LateConstant;
  /** The place in WebAssembly memory of the byte at `anchor`. */
  readonly pointer: I32;
  readonly anchor: number;
  /** The stretch of branchless code in which it was opened. */
  readonly stretch: number;
}

export interface Request {
  readonly linear: I32;
  readonly size: number;
  readonly access: AccessName;
  /** It is on the stack, which can be taken to be writable. */
  readonly onStack: boolean;
}

export class Windows {
  /** The windows that every path to this point has opened. */
  open: readonly Window[] = [];
  #stretch = 0;

  /** If `careful`, each access has a lookup of its own, and a write takes a second look. */
  constructor(
    private readonly f: FunctionBuilder,
    private readonly tlb: I32,
    private readonly careful: boolean,
  ) {}

  /** Emits code that may not run. Its windows close after it, and a new stretch begins. */
  apart(emit: () => void): void {
    const { open } = this;
    this.#stretch++;
    emit();
    this.open = open;
  }

  /** Closes the windows whose root no register can lead to any more. */
  keepFor(registers: readonly (I32 | undefined)[]): void {
    this.open = this.open.filter(({ root }) => registers.some((value) => value?.root === root));
  }

  locate(request: Request, escape: (trouble: I32, outcome: I32) => void): I32 {
    const { linear, size, access } = request;
    const { root, offset } = linear;
    const shared = this.open.find((window) => window.root === root && this.#widen(window, request));
    if (shared) return shared.pointer.add(offset - shared.anchor);

    const table = tableFor(this.tlb, access);
    if (this.careful) {
      const entry = lookUp(this.f, table, linear);
      const harmless = access === "read" ? i32(0) : liesBeyondCode(entry, linear, size);
      const missed = misses(entry, linear.add(size - WORD)).and(harmless.isZero());
      escape(missed, i32(Outcome.NEEDS_COLD_TIER));
      return this.f.let(linear.add(entry.addend));
    }
    const bounds = {
      first: new LateConstant(offset),
      lastWord: new LateConstant(offset + size - WORD),
      table: new LateConstant(table.constant!),
    };
    // The entry for a constant address is at a constant address too, and that is cheaper still.
    const alone = root.local === undefined;
    const entry = alone
      ? lookUp(this.f, table, linear)
      : lookUp(this.f, bounds.table, root.add(bounds.first));
    const lastWord = alone ? linear.add(size - WORD) : root.add(bounds.lastWord);
    escape(
      misses(entry, lastWord),
      select(entry.limit, Outcome.NEEDS_CARE, Outcome.NEEDS_COLD_TIER),
    );
    const pointer = this.f.let(linear.add(entry.addend));
    if (alone) return pointer;
    this.open = [
      { root, ...bounds, pointer, anchor: offset, stretch: this.#stretch },
      ...this.open,
    ];
    return pointer;
  }

  #widen(window: Window, { linear: { offset }, size, access, onStack }: Request): boolean {
    const first = Math.min(window.first.value, offset);
    const lastWord = Math.max(window.lastWord.value, offset + size - WORD);
    const growth = window.first.value - first + lastWord - window.lastWord.value;
    if (growth > MAX_GROWTH || growth > 0 && lastWord + WORD - first > MAX_WIDTH) return false;
    const table = tableFor(this.tlb, access).constant!;
    if (access !== "read" && window.table.value !== table) {
      // A write that may not happen must not be asked for on a page that may be read-only.
      if (!onStack && window.stretch !== this.#stretch) return false;
      window.table.value = table;
    }
    window.first.value = first;
    window.lastWord.value = lastWord;
    return true;
  }
}
