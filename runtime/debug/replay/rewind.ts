/** Going backwards: restore a checkpoint, and run on from it to just short of where one was. */

import type { Machine, WaitOptions } from "../../machine.ts";
import type { Parts } from "../../parts.ts";
import type { Hooks } from "../hooks.ts";
import { nextInstruction } from "../peek.ts";
import { settleModules } from "../snapshot/state.ts";
import type { Hit } from "../types.ts";
import type { Checkpoint, Checkpoints } from "./checkpoints.ts";
import type { Timeline } from "./timeline.ts";

/** A long way leaves a checkpoint this far before its end, as one step back is seldom the last. */
const FOOTHOLD = 1_000_000;

/** A hit, and the count at which the instruction that it is about had yet to run. */
interface Sighting {
  readonly hit: Hit;
  readonly instructions: number;
}

/** A step of the journey's own, while scripts' are refused. */
export type Step = (count: number, options: WaitOptions) => Promise<void>;

/** One journey into the past. Scripts hear nothing of the way there. */
export class Rewind {
  readonly #parts: Parts;
  readonly #vm: Machine;
  readonly #hooks: Hooks;
  readonly #timeline: Timeline;
  readonly #checkpoints: Checkpoints;
  readonly #ownStep: Step;
  readonly #options: WaitOptions;
  readonly #deadline: number;
  #onHit: ((hit: Hit) => void) | undefined;
  #guestStopped = false;

  constructor(parts: Parts, timeline: Timeline, step: Step, options: WaitOptions = {}) {
    this.#parts = parts;
    this.#vm = parts.vm;
    this.#hooks = parts.vm.service("hooks");
    this.#timeline = timeline;
    this.#checkpoints = timeline.checkpoints!;
    this.#ownStep = step;
    this.#options = options;
    this.#deadline = performance.now() + (options.timeout ?? Infinity);
  }

  /** The way has led to the guest's own stop, which is not to happen again yet. */
  meetStop(): void {
    this.#guestStopped = true;
    this.#vm.pause();
  }

  async to(instructions: number): Promise<void> {
    using _ = await this.#begin();
    await this.#land(instructions);
  }

  /** Goes to the last hit before now, or else to the start of history. */
  async toLastHit(): Promise<Hit | undefined> {
    using _ = await this.#begin();
    const origin = this.#vm.instructions;
    for (let end = origin; end > this.#checkpoints.start;) {
      const checkpoint = this.#checkpoints.before(end);
      const sighting = await this.#search(checkpoint, end, origin);
      if (sighting) {
        const { hit, instructions } = sighting;
        await this.#land(instructions, hit.by === "device" ? undefined : hit.eip);
        return hit;
      }
      end = checkpoint.instructions;
    }
    await this.#land(this.#checkpoints.start);
  }

  async #begin(): Promise<Disposable> {
    this.#options.signal?.throwIfAborted();
    // A save that has begun is of the present.
    await this.#parts.loop.thawed();
    // Work under way on the host may still read guest RAM, and must not read the past's.
    await settleModules(this.#parts, "history");
    const undo = new DisposableStack();
    undo.use(this.#parts.events.muteScripts());
    undo.use(this.#parts.console.mute());
    undo.use(this.#hooks.divert((hit) => this.#onHit?.(hit)));
    this.#timeline.leavePresent();
    this.#timeline.seeking = true;
    undo.defer(() => void (this.#timeline.seeking = false));
    return undo;
  }

  async #search(from: Checkpoint, end: number, origin: number): Promise<Sighting | undefined> {
    const vm = this.#vm;
    let last: Sighting | undefined;
    await this.#restore(from);
    this.#onHit = (hit) => {
      const isOver = hit.by === "device"
        ? !this.#parts.loop.inGuest
        : hit.by === "cpu" && !vm.cpu.midInstruction();
      const instructions = Math.max(vm.instructions - Number(isOver), this.#checkpoints.start);
      if (instructions < origin) last = { hit, instructions };
    };
    await this.#runTo(end);
    this.#onHit = undefined;
    return last;
  }

  /** Goes to a count, and there to the instruction at `eip`, which may follow an interrupt. */
  async #land(instructions: number, eip?: number): Promise<void> {
    const vm = this.#vm;
    await this.#seek(instructions);
    const place = eip ?? nextInstruction(vm);
    // A breakpoint that has been met is not met again on resuming.
    const hasBreakpoint = this.#hooks.list().some(({ kind, address }) =>
      kind === "breakpoint" && address === place
    );
    if (!hasBreakpoint && place === nextInstruction(vm)) return;
    {
      using _ = vm.cpu.onExecute(place, () => void vm.pause());
      await this.#step(1);
    }
    if (vm.instructions !== instructions) await this.#seek(instructions);
  }

  async #seek(target: number): Promise<void> {
    const checkpoint = this.#checkpoints.before(target);
    await this.#restore(checkpoint);
    if (target - checkpoint.instructions > 4 * FOOTHOLD) {
      await this.#runTo(target - FOOTHOLD);
      if (this.#parts.loop.isAtRest) this.#checkpoints.take();
    }
    await this.#runTo(target);
  }

  async #restore(checkpoint: Checkpoint): Promise<void> {
    this.#guestStopped = false;
    this.#parts.revive();
    await this.#checkpoints.restore(checkpoint);
  }

  /** A module may pause the guest on the way. */
  async #runTo(target: number): Promise<void> {
    do await this.#step(target - this.#vm.instructions); while (
      this.#vm.instructions < target && !this.#guestStopped
    );
  }

  async #step(count: number): Promise<void> {
    const timeout = Math.max(0, Math.ceil(this.#deadline - performance.now()));
    await this.#ownStep(count, { ...this.#options, timeout });
    if (this.#vm.exit) throw new Error(this.#vm.exit.message, { cause: this.#vm.exit });
  }
}
