/**
 * Loading a data segment register without leaving generated code, as kernels do on every entry and
 * exit. It takes only what needs no more thought: a null selector, or a writable GDT segment that
 * has been used before, and for DS and ES only one that keeps the segments flat.
 */

import {
  Attribute,
  Descriptor,
  DESCRIPTOR_BYTES,
  DPL_BITS,
  DPL_SHIFT,
  LOCAL_TABLE,
  RPL_MASK,
} from "../descriptor.ts";
import type { Emitter } from "../emitter.ts";
import { segmentField, SUPERVISOR_TLB, WRAPPING_SPAN } from "../layout.ts";
import { lookUp, misses, tableFor } from "../tlb-lookup.ts";
import { type I32, i32, type I64, i64, select } from "../wasm/value.ts";
import { Flag, PAGE_MASK, PAGE_SHIFT, Seg } from "../x86.ts";

const FLAT = Descriptor.flat("data", 0);

const TYPE_BITS = 0xff00 & ~DPL_BITS;

/** The selector's entry in the GDT, or zero if that is not at hand. */
function globalDescriptor(m: Emitter, selector: I32): I64 {
  const { f } = m;
  const offset = selector.and(-DESCRIPTOR_BYTES);
  const linear = f.let(m.state("gdtBase").add(offset));
  const entry = lookUp(f, tableFor(i32(SUPERVISOR_TLB), "read"), linear);
  const unusable = selector.and(LOCAL_TABLE).or(offset.isZero())
    .or(offset.add(DESCRIPTOR_BYTES - 1).gt(m.state("gdtLimit")))
    .or(misses(entry, linear.add(DESCRIPTOR_BYTES - 4)));
  const descriptor = f.variable(i64(0));
  f.if(unusable.isZero(), () => descriptor.set(f.load("i64", linear.add(entry.addend))));
  return descriptor.value;
}

/** Runs `slowly` in place of the rest of the instruction, if the load is not one of those. */
export function loadQuickly(m: Emitter, segment: number, selector: I32, slowly: () => void): void {
  const { f } = m;
  const descriptor = globalDescriptor(m, selector);
  const [low, high] = [descriptor.low(), f.let(descriptor.high())];
  const dpl = high.and(DPL_BITS).shr(DPL_SHIFT);
  const visible = dpl.ge(m.state("cpl")).and(dpl.ge(selector.and(RPL_MASK)));
  const isExtra = segment === Seg.FS || segment === Seg.GS;
  const isNull = selector.le(RPL_MASK);
  const simple = isExtra
    ? high.and(TYPE_BITS).eq(FLAT.high & TYPE_BITS).and(visible).or(isNull)
      .and(m.state("eflags").and(Flag.VM).isZero())
    : low.eq(FLAT.low).and(high.and(~DPL_BITS).eq(FLAT.high)).and(visible)
      .and(Number(!m.form.segmented));
  m.rarely(simple.isZero(), slowly);

  f.store("i32", segmentField(segment, "selector"), selector);
  f.store("i64", segmentField(segment, "descriptor"), descriptor);
  if (!isExtra) return;
  const units = low.and(0xffff).or(high.and(0xf0000));
  const limit = f.let(
    select(high.and(Attribute.GRANULAR), units.shl(PAGE_SHIFT).or(PAGE_MASK), units),
  );
  const span = f.let(
    select(isNull, i64(0), select(limit.eq(-1), i64(WRAPPING_SPAN), limit.widen().add(1))),
  );
  const base = low.shr(16).or(high.and(0xff).shl(16)).or(high.and(0xff000000));
  f.store("i32", segmentField(segment, "base"), base);
  f.store("i32", segmentField(segment, "limit"), limit);
  f.store("i32", segmentField(segment, "lowest"), 0);
  f.store("i64", segmentField(segment, "readSpan"), span);
  f.store("i64", segmentField(segment, "writeSpan"), span);
}
