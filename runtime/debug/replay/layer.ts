/** The time-travel methods of `Vm`. What they need is loaded only by a machine that uses it. */

import { InputError } from "../../errors.ts";
import { ExactLoop } from "../../exact-loop.ts";
import type { Exit, WaitOptions } from "../../machine.ts";
import type { Trap } from "../../roles.ts";
import { DebugLayer } from "../layer.ts";
import { atRest, captureSnapshot } from "../snapshot/snapshot.ts";
import { checkConsent } from "../snapshot/state.ts";
import type { Hit } from "../types.ts";
import type { Entries } from "./recording.ts";
import type { Rewind, Step } from "./rewind.ts";
import type { Timeline } from "./timeline.ts";

/** How far a machine can travel, in retired instructions. */
export interface History {
  readonly start: number;
  /** The present. Up to here, the guest runs again as it ran before. */
  readonly end: number;
  /** The memory that it takes, beyond one copy of the guest's RAM. */
  readonly bytes: number;
}

/** What to keep, or to play back, from now on. */
export interface TimeOptions {
  record?: { path: string | URL; plan: unknown };
  replay?: Entries;
  historyLimit?: number;
}

export class TimeLayer extends DebugLayer {
  #timeline: Timeline | undefined;
  #rewind: Rewind | undefined;
  #newRewind: ((options?: WaitOptions) => Rewind) | undefined;

  /** Undefined unless the machine was made with `history`. */
  get history(): History | undefined {
    const checkpoints = this.#timeline?.checkpoints;
    if (!checkpoints) return undefined;
    return { start: checkpoints.start, end: this.#timeline!.end, bytes: checkpoints.bytes };
  }

  /** Pauses the guest where it was `count` instructions ago, even if it has stopped since. */
  async stepBack(count = 1, options?: WaitOptions): Promise<void> {
    if (!Number.isSafeInteger(count) || count < 0) {
      throw new RangeError(`a step is a whole number of instructions, not ${count}`);
    }
    await this.#travel(options, async (rewind) => {
      const reach = this.instructions - this.history!.start;
      if (count > reach) {
        throw new RangeError(`cannot go back ${count} instructions; the history holds ${reach}`);
      }
      if (count > 0) await rewind.to(this.instructions - count);
    });
  }

  /**
   * Runs backwards to the last breakpoint or watchpoint that the guest met, and pauses before the
   * instruction concerned. If it met none, this ends at the start of history, with undefined.
   */
  async runBack(options?: WaitOptions): Promise<Hit | undefined> {
    const hit = await this.#travel(options, (rewind) => rewind.toLastHit());
    if (hit) this.emit("hit", hit);
    return hit;
  }

  override resume(): void {
    this.checkNotGoingBack();
    super.resume();
  }

  override async step(count?: number, options?: WaitOptions): Promise<void> {
    this.checkNotGoingBack();
    await super.step(count, options);
  }

  override async run(options?: WaitOptions): Promise<Exit | undefined> {
    this.checkNotGoingBack();
    return await super.run(options);
  }

  override stop(reason?: Exit["reason"], message?: string, faults?: readonly Trap[]): void {
    if (this.#timeline?.seeking && this.#timeline.isGuestsStop(reason, message)) {
      return this.#rewind!.meetStop();
    }
    super.stop(reason, message, faults);
  }

  /** On the way back, the guest passes through states that nobody asked for. */
  protected checkNotGoingBack(): void {
    if (this.#rewind) throw new InputError("the machine is going back already; await that first");
  }

  /** For a machine that is set up, with the exact run loop. */
  protected async startTimeline({ record, replay, historyLimit }: TimeOptions): Promise<void> {
    const { parts } = this;
    const { loop } = parts;
    if (!(loop instanceof ExactLoop) || !(record || replay || historyLimit !== undefined)) return;
    const [{ Recorder }, { Timeline }, { Rewind }] = await Promise.all([
      import("./recording.ts"),
      import("./timeline.ts"),
      import("./rewind.ts"),
    ]);
    if (record) checkConsent(parts, "cannotSave");
    checkConsent(parts, "cannotRecord");
    const begin = (): void => {
      const recorder = record &&
        new Recorder(record.path, captureSnapshot(parts, record.plan, "file"));
      const timeline = new Timeline(parts, loop, { recorder, replay, historyLimit });
      this.#timeline = timeline;
      loop.follow(timeline);
      parts.edits!.intercept();
      const step: Step = (count, options) => super.step(count, options);
      this.#newRewind = (options) => new Rewind(parts, timeline, step, options);
    };
    if (replay) begin();
    else await atRest(parts, record ? "file" : "history", begin);
  }

  async #travel<Result>(
    options: WaitOptions | undefined,
    journey: (rewind: Rewind) => Promise<Result>,
  ): Promise<Result> {
    if (!this.history) {
      throw new InputError("going back needs a history; give the option history: true");
    }
    this.checkNotGoingBack();
    const rewind = this.#rewind = this.#newRewind!(options);
    try {
      await this.pause();
      return await journey(rewind);
    } finally {
      this.#rewind = undefined;
    }
  }
}
