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

interface Announced extends Arrival {
  readonly heard: Set<object>;
}

interface Watch extends AccessRange {
  readonly hook: (hit: AccessHit) => void;
}

/** Arrivals that never get to run, as in a process that was killed, must not pile up. */
const MAX_INTERRUPTED = 32;

export class Hooks {
  readonly #onExecute = new Set<{ readonly linear: number; readonly hook: Hook }>();
  readonly #onStep = new Set<{ readonly unit: "instruction" | "block"; readonly hook: Hook }>();
  readonly #watches = new Set<Watch>();
  /** Arrivals whose hooks have been called, and whose instructions have yet to retire. */
  #current: Announced | undefined;
  #interrupted: Announced[] = [];
  /** Hits to report once the current instruction is done, one for each watch. */
  readonly #hits = new Map<Watch, AccessHit>();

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

  /** Whether hooks have been called for the instruction that is about to run. */
  get isAnnounced(): boolean {
    return this.#current !== undefined;
  }

  /** Calls the hooks that have yet to hear of an arrival. Returns whether there were any. */
  announce(arrival: Arrival, startsBlock: boolean): boolean {
    // Without a trap, only a script can have moved the CPU away, and that ends an arrival.
    if (this.#current?.linear !== arrival.linear) {
      const index = this.#interrupted.findIndex((other) => isSame(other, arrival));
      this.#current = index < 0 ? undefined : this.#interrupted.splice(index, 1)[0];
    }
    const heard = this.#current?.heard ?? new Set();
    const due = [
      ...[...this.#onStep].filter(({ unit }) => unit === "instruction" || startsBlock),
      // A breakpoint that is set where the guest has just stopped does not stop it again.
      ...[...this.#onExecute].filter(({ linear }) => linear === arrival.linear && !this.#current),
    ].filter((entry) => !heard.has(entry));
    if (this.#current || due.length > 0) this.#current = { ...arrival, heard };
    for (const entry of due) {
      heard.add(entry);
      entry.hook();
    }
    return due.length > 0;
  }

  /** The CPU goes on from the instruction. */
  leave(): void {
    this.#current = undefined;
  }

  /** A trap comes first, and may return to the instruction. */
  interrupt(): void {
    if (this.#current && this.onCode) {
      this.#interrupted = [...this.#interrupted.slice(-MAX_INTERRUPTED), this.#current];
    }
    this.leave();
  }

  watchesPage(linear: number, physical: number): boolean {
    if (!this.onMemory) return false;
    const pages = { virtual: linear - (linear & PAGE_MASK), physical };
    return [...this.#watches].some((watch) => overlaps(watch, pages[watch.space], PAGE_SIZE));
  }

  /** Notes the watches that an access hits. Returns whether there were any. */
  noteAccess(space: Watch["space"], hit: AccessHit, alsoReads: boolean): boolean {
    let found = false;
    for (const watch of this.#watches) {
      const wanted = watch.access === "any" || (watch.access === "write" ? hit.write : alsoReads);
      if (watch.space !== space || !wanted || !overlaps(watch, hit.address, hit.size)) continue;
      const known = this.#hits.get(watch);
      if (!known || hit.write && !known.write) this.#hits.set(watch, hit);
      found = true;
    }
    return found;
  }

  reportHits(): void {
    if (this.#hits.size === 0) return;
    for (const [watch, hit] of this.#hits) {
      this.#hits.delete(watch);
      if (this.#watches.has(watch)) watch.hook(hit);
    }
  }

  /** The instruction faulted, and will make its accesses again. */
  dropHits(): void {
    if (this.#hits.size > 0) this.#hits.clear();
  }

  /** The machine has been put in another state. */
  forgetPast(): void {
    this.dropHits();
    this.leave();
    this.#interrupted = [];
  }

  #add<Entry>(set: Set<Entry>, entry: Entry): Disposable {
    set.add(entry);
    this.onChange();
    const remove = (): void => {
      if (!set.delete(entry)) return;
      // With no hook left, nothing would see these arrivals end.
      if (!this.onCode) this.#interrupted = [];
      this.onChange();
    };
    return { [Symbol.dispose]: remove };
  }
}

function isSame(a: Arrival, b: Arrival): boolean {
  return a.linear === b.linear && a.esp === b.esp && a.cr3 === b.cr3;
}

function overlaps({ address, length }: AccessRange, start: number, size: number): boolean {
  return start < address + length && address < start + size;
}
