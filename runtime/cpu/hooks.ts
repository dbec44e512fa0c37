/** A script's hooks on code and memory. The guest cannot see them, unlike its own debug registers. */

import type { AccessHit, AccessRange } from "../roles.ts";
import { PAGE_MASK, PAGE_SIZE } from "./x86.ts";

type Hook = () => void;

/** One arrival at an instruction: a trap in between leaves it the same arrival. */
export interface Arrival {
  readonly linear: number;
  readonly esp: number;
  readonly cr3: number;
}

interface Watch extends AccessRange {
  readonly hook: (hit: AccessHit) => void;
}

/** Arrivals that never get to run, as in a process that was killed, must not pile up. */
const MAX_ANNOUNCED = 32;

export class Hooks {
  readonly #onExecute = new Set<{ readonly linear: number; readonly hook: Hook }>();
  readonly #onStep = new Set<{ readonly unit: "instruction" | "block"; readonly hook: Hook }>();
  readonly #watches = new Set<Watch>();
  /** Arrivals whose hooks have been called, and whose instructions have yet to retire. */
  #announced: Arrival[] = [];
  /** Hits to report once the current instruction is done. */
  #hits: (() => void)[] = [];

  /** `onChange` is told when the hooked pages may have changed. */
  constructor(private readonly onChange: () => void) {}

  get onCode(): boolean {
    return this.#onExecute.size > 0 || this.onEveryStep;
  }

  get onEveryStep(): boolean {
    return this.#onStep.size > 0;
  }

  get onMemory(): boolean {
    return this.#watches.size > 0;
  }

  addExecute(linear: number, hook: Hook): Disposable {
    return this.#add(this.#onExecute, { linear, hook });
  }

  addStep(unit: "instruction" | "block", hook: Hook): Disposable {
    return this.#add(this.#onStep, { unit, hook });
  }

  addAccess(range: AccessRange, hook: Watch["hook"]): Disposable {
    return this.#add(this.#watches, { ...range, hook });
  }

  /** The hooked instructions. */
  get addresses(): number[] {
    return Array.from(this.#onExecute, ({ linear }) => linear);
  }

  isAnnounced(arrival: Arrival): boolean {
    return this.#announced.some((other) => isSame(other, arrival));
  }

  /** Calls the hooks for an arrival. Returns whether there were any. */
  announce(arrival: Arrival, startsBlock: boolean): boolean {
    const due = [
      ...[...this.#onStep].filter(({ unit }) => unit === "instruction" || startsBlock),
      ...[...this.#onExecute].filter(({ linear }) => linear === arrival.linear),
    ];
    if (due.length === 0) return false;
    this.#announced = [...this.#announced.slice(-MAX_ANNOUNCED), arrival];
    for (const { hook } of due) hook();
    return true;
  }

  retire(arrival: Arrival): void {
    this.#announced = this.#announced.filter((other) => !isSame(other, arrival));
  }

  watchesPage(linear: number, physical: number): boolean {
    if (!this.onMemory) return false;
    const pages = { virtual: linear - (linear & PAGE_MASK), physical };
    return [...this.#watches].some((watch) => overlaps(watch, pages[watch.space], PAGE_SIZE));
  }

  /** Notes the watches that an access hits. Returns whether there were any. */
  noteAccess(space: Watch["space"], hit: AccessHit, alsoReads: boolean): boolean {
    const before = this.#hits.length;
    for (const watch of this.#watches) {
      const wanted = watch.access === "any" || (watch.access === "write" ? hit.write : alsoReads);
      if (watch.space !== space || !wanted || !overlaps(watch, hit.address, hit.size)) continue;
      this.#hits.push(() => this.#watches.has(watch) && watch.hook(hit));
    }
    return this.#hits.length > before;
  }

  reportHits(): void {
    while (this.#hits.length > 0) this.#hits.shift()!();
  }

  /** The instruction faulted, and will make its accesses again. */
  dropHits(): void {
    this.#hits.length = 0;
  }

  /** The machine has been put in another state. */
  forgetPast(): void {
    this.dropHits();
    this.#announced = [];
  }

  #add<Entry>(set: Set<Entry>, entry: Entry): Disposable {
    set.add(entry);
    this.onChange();
    return { [Symbol.dispose]: () => void (set.delete(entry) && this.onChange()) };
  }
}

function isSame(a: Arrival, b: Arrival): boolean {
  return a.linear === b.linear && a.esp === b.esp && a.cr3 === b.cr3;
}

function overlaps({ address, length }: AccessRange, start: number, size: number): boolean {
  return start < address + length && address < start + size;
}
