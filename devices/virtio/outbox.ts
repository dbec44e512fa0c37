/**
 * The one way from a device's code to the guest. Effects gather here, in order, and leave at the
 * end of a turn: a call of the device's code that the guest caused, or else a ring of the door.
 * A turn is one recorded question, so in a replay its effects come from the log, and no code runs.
 */

import type { Machine } from "../../runtime/machine.ts";
import type { Effect } from "./effects.ts";

export interface Addressee {
  apply(effect: Effect): void;
  /** Between two instructions: the device has effects waiting, or wants a look at `queue`. */
  attend(queue: number | undefined): void;
}

export class Outbox {
  #effects: Effect[] = [];
  #inTurn = false;
  readonly #ring: (queue: number | undefined) => void;
  /** What the door has been rung for, and has yet to answer. */
  #rung: (number | undefined)[] = [];
  readonly #drainWaiters: (() => void)[] = [];
  /** Each pauses the guest, once the effect that breaks the device has been applied. */
  readonly #errors: unknown[] = [];

  constructor(
    private readonly vm: Machine,
    private readonly name: string,
    private readonly addressee: Addressee,
  ) {
    this.#ring = vm.door(`virtio ${name}`, (queue) => {
      this.#rung = this.#rung.filter((other) => other !== queue);
      addressee.attend(queue);
    });
  }

  get inTurn(): boolean {
    return this.#inTurn;
  }

  send(effect: Effect): void {
    if (this.vm.state === "stopped") return;
    this.#effects.push(effect);
    if (!this.#inTurn) this.ring(undefined);
  }

  ring(queue: number | undefined): void {
    if (this.#rung.includes(queue)) return;
    this.#rung.push(queue);
    this.#ring(queue);
  }

  /** Resolves once all that has been sent is applied. */
  drained(): Promise<void> {
    if (this.#effects.length === 0) return Promise.resolve();
    return new Promise((resolve) => this.#drainWaiters.push(resolve));
  }

  /** Runs the device's code, applies what it did, and returns that. */
  turn(work: () => void): readonly Effect[] {
    if (this.#inTurn) {
      this.guarded(work);
      return [];
    }
    const effects = this.vm.ask(this.name, () => {
      this.#inTurn = true;
      this.guarded(work);
      this.#inTurn = false;
      return this.#takeAll();
    });
    for (const effect of effects) this.addressee.apply(effect);
    while (this.#errors.length > 0) this.vm.fail(this.#errors.shift());
    return effects;
  }

  guarded<Result>(work: () => Result): Result | undefined {
    try {
      return work();
    } catch (error) {
      this.threw(error);
    }
  }

  /** What a device's own code throws breaks that device, and reaches the script. */
  threw(error: unknown): void {
    const problem = { rule: "device-error", message: `the device's own code threw ${error}` };
    this.send({ kind: "give-up", problem, isError: true });
    this.#errors.push(error);
  }

  /** Forgets the effects that `isStale` picks, and that the door was ever rung. */
  discard(isStale: (effect: Effect) => boolean): void {
    this.#effects = this.#takeAll().filter((effect) => !isStale(effect));
    this.#rung = [];
  }

  #takeAll(): Effect[] {
    while (this.#drainWaiters.length > 0) this.#drainWaiters.shift()!();
    const effects = this.#effects;
    this.#effects = [];
    return effects;
  }
}
