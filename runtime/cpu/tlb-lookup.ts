/** How generated code reads the TLB. */

import { TlbTable } from "./layout.ts";
import type { AccessName } from "./linear-memory.ts";
import { type FunctionBuilder, peek } from "./wasm/function.ts";
import type { I32 } from "./wasm/value.ts";
import { PAGE_MASK, PAGE_SHIFT, PAGE_SIZE } from "./x86.ts";

/** An entry for reading or writing, as `layout.ts` describes it. */
export interface TlbEntry {
  readonly limit: I32;
  readonly addend: I32;
}

/** The address of the TLB's table for an access. */
export function tableFor(tlb: I32, access: AccessName): I32 {
  return tlb.add(access === "read" ? TlbTable.read : TlbTable.write);
}

/** The engine checks the bounds of every load, so one wide load costs less than two narrow ones. */
export function lookUp(f: FunctionBuilder, table: I32, linear: I32): TlbEntry {
  const entry = f.load("i64", linear.shr(PAGE_SHIFT).shl(3).add(table));
  return { limit: entry.low(), addend: entry.high() };
}

/** Whether an entry fails to cover an access whose last four bytes begin at `lastWord`. */
export function misses({ limit }: TlbEntry, lastWord: I32): I32 {
  return lastWord.ge(limit);
}

/** After a miss, whether it is only a write to the data that follows the code on a page. */
export function liesBeyondCode({ limit }: TlbEntry, linear: I32, size: number): I32 {
  const offset = linear.and(PAGE_MASK);
  return limit.ne(0).and(offset.ge(limit)).and(offset.le(PAGE_SIZE - size));
}

export function entryMapOf(tlb: I32, linear: I32): I32 {
  return peek("i32", linear.shr(PAGE_SHIFT).shl(2).add(tlb.add(TlbTable.fetch)));
}
