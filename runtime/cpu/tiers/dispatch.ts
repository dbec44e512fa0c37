/** The loop, in WebAssembly, that picks the next region or block and runs it. */

import type { Core } from "../core.ts";
import { State } from "../layout.ts";
import { entryMapOf } from "../tlb-lookup.ts";
import { type FunctionBuilder, peek } from "../wasm/function.ts";
import { type Subroutine, subroutine } from "../wasm/routine.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { PAGE_SIZE } from "../x86.ts";
import { BlockField, Blocks, bucketOf, MAX_RUNS } from "./blocks.ts";
import {
  handlers,
  keyAt,
  linearCode,
  MAX_REGION_INSTRUCTIONS,
  NO_REGION,
  Outcome,
  regions,
  regionSlot,
} from "./calling.ts";
import { fetchBlock } from "./fetch.ts";
import { HotTier } from "./hot.ts";
import { handlerOf } from "./records.ts";

/** In nanoseconds, roughly. */
const FETCH_COST = 1_000;

/** The two tiers of one CPU. */
export class Tiers {
  readonly hot: HotTier;
  /** Runs until the fuel is down to its floor, or something needs attention. */
  readonly dispatch: () => void;
  readonly #blocks: Blocks;

  /** A block is compiled once it has run `threshold` times. */
  constructor(private readonly core: Core, threshold: number) {
    this.#blocks = new Blocks(core, threshold);
    this.hot = new HotTier(core, this.#blocks);
    core.linker.provide(fetch, () => this.#fetch());
    core.linker.provide(
      promote,
      (block, linear, careful) => this.#promote(block, linear >>> 0, careful !== 0),
    );
    this.dispatch = core.linker.link(dispatcher);
  }

  #fetch(): number {
    this.core.state.spend(FETCH_COST);
    if (this.#blocks.full || this.core.code.full) this.#forgetAll();
    return fetchBlock(this.core, this.#blocks);
  }

  #promote(block: number, linear: number, careful: boolean): void {
    if (this.hot.full) this.#forgetAll();
    else this.hot.promote(block, linear, careful);
  }

  /** What is still in use comes back soon, so this is all the eviction there is. */
  #forgetAll(): void {
    this.core.code.clear();
    this.#blocks.reset();
  }
}

const fetch = { params: [], result: "i32" } as const;
const promote = { params: ["i32", "i32", "i32"], result: undefined } as const;

/** The block at a linear address, or 0 if TypeScript must find it. */
function lookUpBlock(f: FunctionBuilder, key: I32, linear: I32): I32 {
  const block = f.variable(peek("i32", bucketOf(key)));
  const field = (name: keyof typeof BlockField): I32 => peek("i32", block.value, BlockField[name]);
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
      });
    })
  );
  return block.value;
}

const dispatcher: Subroutine = subroutine("dispatch", [], undefined, (f) => {
  const state = (name: keyof typeof State): I32 => peek("i32", State[name]);
  const mayGoOn = state("fuel").gtS(state("fuelFloor")).and(state("patience").gtS(0));
  const outcome = f.variable(i32(Outcome.CARRY_ON));
  f.loop((again) => {
    const [eip, fuel] = [f.let(state("eip")), f.let(state("fuel"))];
    const linear = f.let(linearCode(eip));
    const key = f.let(keyAt(state("tlb"), linear));
    const arrival = f.variable(outcome.value).value;
    const carriesOn = arrival.eq(Outcome.CARRY_ON);
    const careful = arrival.eq(Outcome.NEEDS_CARE);
    const tryRegion = (slot: I32): void =>
      f.if(slot.ne(NO_REGION).and(fuel.geS(MAX_REGION_INSTRUCTIONS)), () => {
        outcome.set(f.callIndirect(regions, slot, eip, fuel, 0));
        f.store("i32", State.hotRetired, state("hotRetired").add(fuel).sub(state("fuel")));
        f.branchIf(mayGoOn, again);
        f.return();
      });
    f.if(carriesOn, () => tryRegion(f.let(regionSlot(key))));

    const block = f.variable(lookUpBlock(f, key, linear));
    f.ifRarely(block.value.isZero(), () => {
      block.set(f.call(fetch));
      // If the page was only missing from the TLB, there may be a region after all.
      f.branchIf(keyAt(state("tlb"), linear).ne(key), again);
    });
    f.if(careful, () => tryRegion(f.load("i32", block.value, BlockField.careful)));
    f.if(carriesOn.or(careful), () => {
      const runs = f.load("i32", block.value, BlockField.runs);
      f.ifRarely(runs.eq(peek("i32", block.value, BlockField.promoteAt)), () => {
        f.call(promote, block.value, linear, careful);
        f.branch(again);
      });
      f.store("i32", block.value, runs.add(1).and(MAX_RUNS), BlockField.runs);
    });
    outcome.set(i32(Outcome.CARRY_ON));
    const first = block.value.add(BlockField.records);
    f.callIndirect(handlers, handlerOf(first), first);
    f.branchIf(state("attention").isZero().and(mayGoOn), again);
  });
});
