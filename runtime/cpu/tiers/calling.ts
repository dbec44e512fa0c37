/** How translated code is found and called. */

import { entryMapOf } from "../tlb-lookup.ts";
import { ENTRY_MAPS, HANDLER_TABLE, REGION_TABLE, segmentField, State } from "../layout.ts";
import { type FunctionBuilder, peek } from "../wasm/function.ts";
import { type I32, i32 } from "../wasm/value.ts";
import { PAGE_MASK, Seg } from "../x86.ts";

/** A handler takes the address of a decoded instruction. */
export const handlers = { index: HANDLER_TABLE, params: ["i32"], result: undefined } as const;

/**
 * A region takes EIP, the fuel, and how many regions are waiting for it to return. It stores EIP
 * before it does, and gives the fuel that is left, with an `Outcome` in the top bits.
 */
export const regions = {
  index: REGION_TABLE,
  params: ["i32", "i32", "i32"],
  result: "i32",
} as const;
/** A guest need never return from its calls, and the host's stack must not grow for ever. */
export const MAX_CALL_DEPTH = 100;
export const MAX_FUEL = (1 << 30) - 1;
export const Outcome = {
  /** The guest ran a `ret`. The others are negative, and go all the way back to the dispatcher. */
  RETURNED: 0,
  CARRY_ON: 2 << 30,
  /** The instruction at EIP met with trouble. */
  ESCAPED: 3 << 30,
} as const;
/** The slot in every entry map where there is no region. Its function just returns. */
export const NO_REGION = 0;

/**
 * No path through a region passes more instructions than this without testing the fuel. So a
 * region that is entered with this much cannot overrun, and need not count one by one.
 */
export const MAX_REGION_INSTRUCTIONS = 256;

export function leaveRegion(f: FunctionBuilder, eip: I32, fuel: I32, outcome: number): void {
  f.store("i32", State.eip, eip);
  f.return(fuel.add(outcome));
}

export function hasEscaped(result: I32): I32 {
  return result.ge(Outcome.ESCAPED);
}

export function linearCode(eip: I32): I32 {
  return eip.add(peek("i32", segmentField(Seg.CS, "base")));
}

/** A key names one byte of one code page: it is the offset of that byte's slot among the maps. */
export function keyOf(entryMap: number, offset: number): number {
  return entryMap + 2 * offset;
}

export function keyAt(tlb: I32, linear: I32): I32 {
  return entryMapOf(tlb, linear).add(linear.and(PAGE_MASK).shl(1));
}

export function regionSlot(key: I32 | number): I32 {
  return peek("u16", i32(key).add(ENTRY_MAPS));
}
