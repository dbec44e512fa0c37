/** The ways out of a region. Each expects the registers and flags to be in memory. */

import { State } from "../layout.ts";
import { type FunctionBuilder, type Label, peek, type Variable } from "../wasm/function.ts";
import type { I32 } from "../wasm/value.ts";
import { carefulSlot } from "./block-lookup.ts";
import { leaveRegion, NO_REGION, Outcome, regions } from "./calling.ts";

/** What all the seldom used exits at one `Node.depth` share. */
interface Shared {
  readonly onward: Label;
  readonly missed: Label;
  hasMisses: boolean;
}

export class Exits {
  readonly #shared: Shared[] = [];
  readonly #target: Variable<I32>;
  readonly #slot: Variable<I32>;

  /** `waiting` counts the regions that this one is to return to. */
  constructor(
    private readonly f: FunctionBuilder,
    private readonly fuel: Variable<I32>,
    private readonly waiting: I32,
    private readonly slotAt: (eip: I32) => I32,
  ) {
    [this.#target, this.#slot] = [f.permanent("i32"), f.permanent("i32")];
  }

  /** Emits a region's body, whose nodes are at most `deepest` calls deep, and then its exits. */
  around(deepest: number, body: () => void): void {
    this.#level(0, deepest, body);
    this.chain(this.#target.value, this.#slot.value);
  }

  /** Gives what the region in `slot` does. */
  call(target: I32, slot: I32 = this.slotAt(target)): I32 {
    return this.f.callIndirect(regions, slot, target, this.fuel.value, this.waiting.add(1));
  }

  chain(target: I32, slot: I32 = this.slotAt(target)): void {
    this.f.tailCall(regions, slot, target, this.fuel.value, this.waiting);
  }

  /** After a call, the fuel may carry an outcome that is for the dispatcher. */
  rarely(depth: number, target: I32): void {
    this.#target.set(target);
    this.f.branch(this.#shared[depth].onward);
  }

  /** A lookup has failed. If the cause is a window, a careful region can go on from here. */
  afterMiss(depth: number, eip: I32, fuel: I32): void {
    this.#target.set(eip);
    this.fuel.set(fuel);
    this.#shared[depth].hasMisses = true;
    this.f.branch(this.#shared[depth].missed);
  }

  /** Ends with the target and its slot chosen. */
  #level(depth: number, deepest: number, body: () => void): void {
    const { f } = this;
    const [fuel, target, slot] = [this.fuel.value, this.#target.value, this.#slot.value];
    f.block((chosen) => {
      f.block((onward) => {
        f.block((missed) => {
          this.#shared[depth] = { onward, missed, hasMisses: false };
          if (depth === deepest) return body();
          // To leave a function that was taken in is to call its rest, so calls and returns pair.
          this.#level(depth + 1, deepest, body);
          this.fuel.set(this.call(target, slot));
          this.rarely(depth, peek("i32", State.eip));
        });
        if (!this.#shared[depth].hasMisses) return;
        this.#slot.set(f.call(carefulSlot, target));
        f.branchIf(slot.ne(NO_REGION), chosen);
        leaveRegion(f, target, fuel, Outcome.ESCAPED);
      });
      f.if(fuel.ltS(0), () => f.return(fuel));
      this.#slot.set(this.slotAt(target));
    });
  }
}
