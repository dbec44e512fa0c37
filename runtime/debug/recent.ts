/** The last few traps and hypercalls, for the report of a crash. */

import { USER_RING } from "../cpu/x86.ts";
import type { Machine } from "../machine.ts";
import type { Hypercall, Trap } from "../roles.ts";

const KEPT = 16;

/** The latest of a stream of things. Adding one allocates nothing. */
class Latest<Item> {
  readonly #items: Item[] = [];
  #next = 0;

  add(item: Item): void {
    this.#items[this.#next] = item;
    this.#next = (this.#next + 1) % KEPT;
  }

  /** Oldest first. */
  list(): Item[] {
    return [...this.#items.slice(this.#next), ...this.#items.slice(0, this.#next)];
  }
}

export class Recent {
  traps = new Latest<Trap>();
  hypercalls = new Latest<Hypercall>();
  /** The last exception outside ring 3, unless ring 3 has trapped since. */
  kernelFault: Trap | undefined;
  /** The cause of the oops that Linux is in the middle of. */
  oops: Trap | undefined;

  constructor(vm: Machine) {
    vm.on("hypercall", (call) => this.hypercalls.add(call));
    vm.on("trap", (trap) => {
      this.traps.add(trap);
      if (vm.cpu.regs.cpl === USER_RING) this.kernelFault = undefined;
      else if (trap.kind === "exception") this.kernelFault = trap;
    });
  }

  /** After a restore, what was recent has not happened. */
  forget(): void {
    this.traps = new Latest();
    this.hypercalls = new Latest();
    this.kernelFault = this.oops = undefined;
  }
}
