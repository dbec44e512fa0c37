/** The loop, in WebAssembly, that picks the next region or block and runs it. */

import type { Core } from "../core.ts";
import { State } from "../layout.ts";

import { peek } from "../wasm/function.ts";
import { type Subroutine, subroutine } from "../wasm/routine.ts";
import { type I32, i32, select } from "../wasm/value.ts";

import { fieldOf, linkFrom, lookUpBlock } from "./block-lookup.ts";
import { BlockField, Blocks, MAX_RUNS, SCRATCH } from "./blocks.ts";
import {
  handlers,
  hasEscaped,
  keyAt,
  linearCode,
  MAX_FUEL,
  MAX_REGION_INSTRUCTIONS,
  NO_REGION,
  regions,
  regionSlot,
} from "./calling.ts";
import { fetchBlock } from "./fetch.ts";
import { HotTier } from "./hot.ts";
import { handlerOf } from "./records.ts";

/** In nanoseconds, roughly. */
const FETCH_COST = 1_000;
const BLOCK_COST = 100;

/** The two tiers of one CPU. */
export class Tiers {
  readonly hot: HotTier;
  /** Runs until the fuel is down to its floor, or something needs attention. */
  readonly dispatch: () => void;
  readonly blocks: Blocks;

  /** A block is compiled once it has run `threshold` times. */
  constructor(private readonly core: Core, threshold: number) {
    this.blocks = new Blocks(core, threshold);
    this.hot = new HotTier(core, this.blocks);
    core.linker.provide(fetch, () => this.#fetch());
    core.linker.provide(
      promote,
      (block, linear, careful) => this.#promote(block, linear >>> 0, careful !== 0),
    );
    this.dispatch = core.linker.link(dispatcher);
  }

  #fetch(): number {
    this.core.state.spend(FETCH_COST);
    if (this.blocks.full || this.core.code.full) this.#forgetAll();
    return fetchBlock(this.core, this.blocks);
  }

  #promote(block: number, linear: number, careful: boolean): void {
    if (this.hot.full) this.#forgetAll();
    else this.hot.promote(block, linear, careful);
  }

  /** What is still in use comes back soon, so this is all the eviction there is. */
  #forgetAll(): void {
    this.core.code.clear();
    this.blocks.reset();
  }
}

const fetch = { params: [], result: "i32" } as const;
const promote = { params: ["i32", "i32", "i32"], result: undefined } as const;

const dispatcher: Subroutine = subroutine("dispatch", [], undefined, (f) => {
  const state = (name: keyof typeof State): I32 => peek("i32", State[name]);
  const mayGoOn = state("fuel").gtS(state("fuelFloor")).and(state("patience").gtS(0));
  const escaped = f.variable(i32(0));
  const previous = f.variable(i32(SCRATCH));
  f.loop((again) => {
    const [eip, fuel] = [f.let(state("eip")), f.let(state("fuel"))];
    const linear = f.let(linearCode(eip));
    const key = f.let(keyAt(state("tlb"), linear));
    const link = f.let(linkFrom(previous.value, key));
    const block = f.variable(peek("i32", link));
    const field = (name: keyof typeof BlockField): I32 => fieldOf(block.value, name);
    previous.set(i32(SCRATCH));
    // The links between blocks spare cold code the tables, which are seldom in the host's cache.
    const isUnlinked = f.let(field("key").ne(key));
    const mayBeHot = isUnlinked.or(peek("u16", block.value, BlockField.promoted));
    f.if(select(escaped.value, 0, mayBeHot), () => {
      const slot = f.let(regionSlot(key));
      f.if(slot.ne(NO_REGION).and(fuel.geS(MAX_REGION_INSTRUCTIONS)), () => {
        const result = f.callIndirect(regions, slot, eip, fuel, 0);
        escaped.set(hasEscaped(result));
        f.store("i32", State.fuel, result.and(MAX_FUEL));
        f.store("i32", State.hotRetired, state("hotRetired").add(fuel).sub(state("fuel")));
        f.branchIf(mayGoOn, again);
        f.return();
      });
    });
    f.if(isUnlinked, () => {
      block.set(lookUpBlock(f, key, linear, link));
      f.ifRarely(block.value.isZero(), () => {
        block.set(f.call(fetch));
        // If the page was only missing from the TLB, there may be a region after all.
        f.branchIf(keyAt(state("tlb"), linear).ne(key), again);
      });
    });
    f.ifRarely(field("runs").eq(field("promoteAt")), () => {
      f.call(promote, block.value, linear, escaped.value);
      f.branch(again);
    });

    const patience = f.let(state("patience").sub(BLOCK_COST));
    f.store("i32", State.patience, patience);
    const first = block.value.add(BlockField.records);
    f.callIndirect(handlers, handlerOf(first), first);
    // An escape is worth a careful region only if the cold tier found nothing slow to do.
    const counts = escaped.value.isZero().or(state("patience").eq(patience));
    f.store("i32", block.value, field("runs").add(counts).and(MAX_RUNS), BlockField.runs);
    escaped.set(i32(0));
    previous.set(block.value);
    f.branchIf(state("attention").isZero().and(mayGoOn), again);
  });
});
