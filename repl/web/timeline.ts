/** The latest hypercalls, traps and interrupts. */

import type { Vm } from "../../mod.ts";
import { describeHypercall, describeTrap } from "../prompt/tracer.ts";
import { oneLine } from "../text.ts";

const KEPT = 200;
/** A ticking timer would soon push out all else, so a repeat of one of the last few only counts. */
const FOLD_WINDOW = 4;

type Lane = "hypercall" | "trap" | "interrupt";

interface Moment {
  readonly lane: Lane;
  readonly text: string;
  /** When it first happened. */
  readonly instructions: number;
  count: number;
}

export class Timeline implements Disposable {
  readonly #listeners = new DisposableStack();
  readonly #vm: Vm;
  #totals = noTotals();
  #moments: Moment[] = [];

  constructor(vm: Vm) {
    this.#vm = vm;
    [
      vm.on("hypercall", (call) => this.#count("hypercall", describeHypercall(vm, call))),
      vm.on("trap", (trap) => {
        this.#count(trap.kind === "interrupt" ? "interrupt" : "trap", describeTrap(vm, trap));
      }),
      // These two are causes. An interrupt counts when the CPU takes it.
      vm.on("irq", ({ line }) => this.#add("interrupt", `irq ${line}`)),
      vm.on("interrupt", ({ device, queue, outcome }) => {
        const source = queue === undefined ? device : `${device} queue ${queue}`;
        if (outcome === "sent") this.#add("interrupt", `${source} interrupts`);
      }),
      // The machine has gone to another time, where these need not have happened.
      vm.on("restored", () => [this.#totals, this.#moments] = [noTotals(), []]),
    ].forEach((listener) => this.#listeners.use(listener));
  }

  /** The newest moment comes first. */
  latest(): { totals: Record<Lane, number>; moments: Moment[] } {
    const moments = this.#moments.slice(-KEPT).reverse()
      .map((moment) => ({ ...moment, text: oneLine(moment.text) }));
    return { totals: { ...this.#totals }, moments };
  }

  [Symbol.dispose](): void {
    this.#listeners.dispose();
  }

  #count(lane: Lane, text: string): void {
    this.#totals[lane]++;
    this.#add(lane, text);
  }

  #add(lane: Lane, text: string): void {
    const same = this.#moments.slice(-FOLD_WINDOW).find((moment) => moment.text === text);
    if (same) same.count++;
    else this.#moments.push({ lane, text, instructions: this.#vm.instructions, count: 1 });
    if (this.#moments.length > 2 * KEPT) this.#moments.splice(0, KEPT);
  }
}

function noTotals(): Record<Lane, number> {
  return { hypercall: 0, trap: 0, interrupt: 0 };
}
