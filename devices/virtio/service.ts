/** A request that a device's code has been given: its answer's way out, past the injected faults. */

import { ActiveChain, type ChainOutlet } from "./chain.ts";
import type { Effect } from "./effects.ts";
import { hasKind, type Injection } from "./faults.ts";
import type { Outbox } from "./outbox.ts";
import type { Offer } from "./ring.ts";
import type { Request, Virtqueue } from "./virtqueue.ts";

export class Service implements ChainOutlet {
  readonly ticket: number;
  readonly offer: Offer;
  readonly chain: ActiveChain;
  readonly #queue: number;
  /** A device that takes chains by itself is not told of a failure: its answer is thrown away. */
  readonly #isVoid: boolean;
  #isCancelled = false;

  constructor(
    private readonly outbox: Outbox,
    { index, definition }: Virtqueue,
    request: Request,
    readonly faults: readonly Injection[],
  ) {
    this.ticket = request.ticket;
    this.offer = request.offer;
    this.chain = new ActiveChain(index, request, this);
    this.#queue = index;
    this.#isVoid = definition.onDemand === true && hasKind(faults, "fail");
  }

  send(effect: Effect): void {
    if (!this.#isVoid || effect.kind !== "write") this.outbox.send(effect);
  }

  /** Outside a turn, the guest may be paused or have bus mastering off. */
  mayReachMemory(): boolean {
    return this.outbox.inTurn && !this.#isVoid;
  }

  drained(): Promise<void> {
    return this.outbox.drained();
  }

  finish(written: number): void {
    this.#pass(0, this.#isVoid ? 0 : written);
  }

  /** Ends it, whatever the device's code or a fault still does with it. */
  cancel(): void {
    this.#isCancelled = true;
    this.chain.cancel();
  }

  /** The answer passes each of its faults in turn. */
  #pass(index: number, length: number): void {
    if (this.#isCancelled) return;
    const { faults, ticket } = this;
    if (index === faults.length) {
      const silently = hasKind(faults, "lose-interrupt");
      return this.outbox.send({ kind: "use", queue: this.#queue, ticket, length, silently });
    }
    const { fault } = faults[index];
    const told = fault.kind === "false-length" ? fault.length : length;
    faults[index].pass(() => this.#pass(index + 1, told));
  }
}
