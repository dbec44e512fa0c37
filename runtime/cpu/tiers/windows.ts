/**
 * Sharing one TLB lookup among accesses that lie close together, such as the pushes of a prologue
 * or the fields of a structure. The first of them checks a window that covers them all; since it is
 * compiled before the others are seen, its bounds are constants that they widen afterwards.
 */

import type { AccessName } from "../linear-memory.ts";
import { liesBeyondCode, lookUp, misses, tableFor } from "../tlb-lookup.ts";
import type { FunctionBuilder } from "../wasm/function.ts";
import { type I32, i32, LateConstant } from "../wasm/value.ts";

/** The wider a window is, the more often it straddles two pages and is of no use. */
const MAX_WIDTH = 192;
const MAX_GROWTH = 64;
const WORD = 4;

interface Bounds {
  readonly first: LateConstant;
  readonly lastWord: LateConstant;
  readonly table: LateConstant;
}

export interface Window extends Bounds {
  /** Its bounds are offsets from this value. */
  readonly root: I32;
  /** Zero for a window that was opened ahead of a loop, until an access claims it. */
  readonly inUse?: LateConstant;
  /** The place in WebAssembly memory that `root` would have if it lay on the page. */
  readonly pointer: I32;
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

type Escape = (trouble: I32) => void;

function boundsOf(offset: number, size: number, table: I32): Bounds {
  return {
    first: new LateConstant(offset),
    lastWord: new LateConstant(offset + size - WORD),
    table: new LateConstant(table.constant!),
  };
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

  covers(pointer: I32 | undefined): boolean {
    return this.open.some(({ root }) => root === pointer?.root);
  }

  locate(request: Request, escape: Escape): I32 {
    const { linear, size, access } = request;
    const { root, offset } = linear;
    const shared = this.open.find((window) => window.root === root && this.#widen(window, request));
    if (shared) return shared.pointer.add(offset);

    const table = tableFor(this.tlb, access);
    // The entry for a constant address is at a constant address too, and that is cheaper still.
    if (this.careful || root.local === undefined) {
      const entry = lookUp(this.f, table, linear);
      const missed = misses(entry, linear.add(size - WORD));
      const looksAgain = this.careful && access !== "read";
      escape(looksAgain ? missed.and(liesBeyondCode(entry, linear, size).isZero()) : missed);
      return this.f.let(linear.add(entry.addend));
    }
    const bounds = boundsOf(offset, size, table);
    const pointer = this.f.let(this.#check(root, bounds, escape));
    this.open = [{ root, ...bounds, pointer, stretch: this.#stretch }, ...this.open];
    return pointer.add(offset);
  }

  /** Opens a window for the accesses near a pointer that a loop may make. */
  reserve({ root }: I32, escape: Escape): void {
    if (this.careful || root.local === undefined) return;
    const bounds = boundsOf(0, WORD, tableFor(this.tlb, "read"));
    const inUse = new LateConstant(0);
    const pointer = this.f.variable(i32(0));
    this.f.if(inUse, () => pointer.set(this.#check(root, bounds, escape)));
    const window = { root, ...bounds, inUse, pointer: pointer.value, stretch: this.#stretch };
    this.open = [...this.open, window];
  }

  #check(root: I32, { table, first, lastWord }: Bounds, escape: Escape): I32 {
    const entry = lookUp(this.f, table, root.add(first));
    escape(misses(entry, root.add(lastWord)));
    return root.add(entry.addend);
  }

  #widen(window: Window, { linear: { offset }, size, access, onStack }: Request): boolean {
    const isEmpty = window.inUse?.value === 0;
    const first = Math.min(isEmpty ? Infinity : window.first.value, offset);
    const lastWord = Math.max(isEmpty ? -Infinity : window.lastWord.value, offset + size - WORD);
    const growth = isEmpty ? 0 : window.first.value - first + lastWord - window.lastWord.value;
    if (growth > 0 && lastWord + WORD - first > MAX_WIDTH) return false;
    if (growth > MAX_GROWTH && !window.inUse) return false;
    const table = tableFor(this.tlb, access).constant!;
    if (access !== "read" && window.table.value !== table) {
      // A write that may not happen must not be asked for on a page that may be read-only.
      if (!onStack && window.stretch !== this.#stretch) return false;
      window.table.value = table;
    }
    if (window.inUse) window.inUse.value = 1;
    window.first.value = first;
    window.lastWord.value = lastWord;
    return true;
  }
}
