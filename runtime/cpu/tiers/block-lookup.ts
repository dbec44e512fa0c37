/** How generated code finds a decoded block. */

import { State } from "../layout.ts";
import { entryMapOf } from "../tlb-lookup.ts";
import { type FunctionBuilder, peek } from "../wasm/function.ts";
import { subroutine } from "../wasm/routine.ts";
import { type I32, select } from "../wasm/value.ts";
import { PAGE_SIZE } from "../x86.ts";
import { BlockField, bucketOf } from "./blocks.ts";
import { keyAt, linearCode, NO_REGION } from "./calling.ts";

export function fieldOf(block: I32, name: keyof typeof BlockField): I32 {
  return peek("i32", block, BlockField[name]);
}

/** The address of the word in which a block remembers the one with this key. */
export function linkFrom(block: I32, key: I32): I32 {
  return block.add(key.eq(fieldOf(block, "onwardKey")).shl(2)).add(BlockField.successors);
}

/** The block at a linear address, which is noted at `link`; or 0 if TypeScript must find it. */
export function lookUpBlock(f: FunctionBuilder, key: I32, linear: I32, link?: I32): I32 {
  const block = f.variable(peek("i32", bucketOf(key)));
  const field = (name: keyof typeof BlockField): I32 => fieldOf(block.value, name);
  f.block((found) =>
    f.loop((next) => {
      f.branchIf(block.value.isZero(), found);
      f.if(field("key").ne(key), () => {
        block.set(field("chain"));
        f.branch(next);
      });
      f.ifRarely(field("secondPage"), () => {
        const second = entryMapOf(peek("i32", State.tlb), linear.add(PAGE_SIZE));
        block.set(select(second.eq(field("secondPage")), block.value, 0));
        f.branch(found);
      });
      if (link) f.store("i32", link, block.value);
    })
  );
  return block.value;
}

/** Gives the slot of the careful region at an EIP. */
export const carefulSlot = subroutine("careful slot", ["i32"], "i32", (f, eip) => {
  const linear = f.let(linearCode(eip));
  const block = lookUpBlock(f, f.let(keyAt(peek("i32", State.tlb), linear)), linear);
  return select(block, peek("u16", block, BlockField.careful), NO_REGION);
});
