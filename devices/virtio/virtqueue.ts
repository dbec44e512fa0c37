/** A queue's life: take what the driver offers, have the device serve it, and hand it back. */

import type { ChainInfo, Machine, QueueInfo } from "../../runtime/machine.ts";
import { ActiveChain, BufferReader, checkBuffers } from "./chain.ts";
import type { VirtioBehavior } from "./definition.ts";
import { CAUSE, MAX_QUEUE_SIZE } from "./protocol.ts";
import type { Offer, Ring, RingSetup } from "./ring.ts";
import { breach, type Problem } from "./rules.ts";
import { checkSplitRing, type RingFeatures, SplitRing } from "./split-ring.ts";

/** How many used chains the inspector can still show. */
const HISTORY = 32;

/** What a queue needs from its device. */
export interface QueueOwner {
  readonly name: string;
  readonly behavior: VirtioBehavior;
  readonly ringFeatures: RingFeatures;
  /** Whether the device may take chains now. */
  readonly isServing: boolean;
  interrupt(cause: number): void;
  /** Records the problem, and stops the device until it is reset. */
  breakDown(problem: Problem): void;
}

function blankSetup(): RingSetup {
  return { size: MAX_QUEUE_SIZE, descriptorArea: 0, driverArea: 0, deviceArea: 0 };
}

export class Virtqueue {
  /** The transport fills this in, and leaves it alone once the queue is enabled. */
  setup = blankSetup();
  #ring: Ring | undefined;
  readonly #inFlight = new Map<number, { chain: ActiveChain; info: ChainInfo }>();
  #used: ChainInfo[] = [];
  /** The driver has notified, and the device has yet to look. */
  #notified = false;
  #serving = false;
  #lastUsedSilently = false;

  constructor(
    private readonly vm: Machine,
    private readonly owner: QueueOwner,
    readonly index: number,
    readonly name: string,
  ) {}

  get isEnabled(): boolean {
    return this.#ring !== undefined;
  }

  /** How many chains the driver has offered without saying so. */
  get unannounced(): number {
    return this.#notified ? 0 : this.#ring?.waiting() ?? 0;
  }

  /** The driver was not told of the last used chain, and would not be told of the next. */
  get isSilenced(): boolean {
    return this.#lastUsedSilently && !this.#ring?.wantsInterrupt();
  }

  enable(): void {
    if (this.#ring) return;
    const problem = checkSplitRing(this.vm.memory, this.setup);
    if (problem) return this.#breakDown(problem);
    this.#ring = new SplitRing(this.vm.memory, this.setup, this.owner.ringFeatures);
  }

  /** Keeps the requests in flight from touching guest memory again. */
  cancelRequests(): void {
    for (const { chain } of this.#inFlight.values()) chain.cancel();
  }

  reset(): void {
    this.cancelRequests();
    this.#inFlight.clear();
    this.setup = blankSetup();
    this.#ring = undefined;
    this.#used = [];
    this.#notified = this.#lastUsedSilently = false;
  }

  notify(): void {
    const stateBefore = this.vm.state;
    this.#notified = true;
    this.vm.emit("notify", { device: this.owner.name, queue: this.index });
    // A listener that pauses the guest wants to see the chains as the driver left them.
    if (this.vm.state === stateBefore) this.serve();
    else this.#serveLater();
  }

  /** Acts on a notification, if there is one and the device is able to. */
  serve(): void {
    if (!this.#notified || this.#serving) return;
    this.#serving = true;
    // An answer can land on the ring itself and offer more, so one turn takes one ringful at most.
    let budget = this.setup.size;
    while (budget > 0 && this.#serveOne()) budget--;
    this.#serving = false;
    if (!this.#ring?.waiting()) this.#notified = false;
    else if (budget === 0) this.#serveLater();
  }

  inspect(): QueueInfo {
    const ring = this.#ring;
    const waiting = { length: Math.min(ring?.waiting() ?? 0, this.setup.size) };
    return structuredClone({
      layout: ring?.layout ?? "split",
      size: this.setup.size,
      ready: this.isEnabled,
      availIndex: ring?.availIndex ?? 0,
      usedIndex: ring?.usedIndex ?? 0,
      pending: Array.from(waiting, (_, position) => this.#describe(this.#peek(ring!, position))),
      inFlight: [...this.#inFlight.values()].map(({ info }) => info),
      used: this.#used,
    });
  }

  #serveLater(): void {
    this.vm.post(() => this.serve());
  }

  /** A chain with a problem is not taken, so that the inspector still finds it. */
  #serveOne(): boolean {
    const ring = this.#ring;
    if (!ring || !this.owner.isServing || ring.waiting() === 0) return false;
    const offer = this.#peek(ring, 0);
    const problem = this.#checkIndex(ring) ?? offer.problem;
    if (problem) {
      this.#breakDown(problem);
      return false;
    }
    const refuse = (problem: Problem): void => this.#breakDown(problem);
    const chain = new ActiveChain(this.vm, this.index, offer.buffers, refuse);
    const info = this.#describe(offer);
    this.#inFlight.set(offer.head, { chain, info });
    ring.take();
    this.#request(chain, () => this.#complete(ring, chain, info));
    return true;
  }

  #request(chain: ActiveChain, complete: () => void): void {
    const failed = (error: unknown): void =>
      chain.act(() => {
        this.#breakDown({ rule: "device-error", message: `the device's own code threw ${error}` });
        // What a posted input throws pauses the guest and reaches the script.
        this.vm.post(() => {
          throw error;
        });
      });
    try {
      const result = this.owner.behavior.request(chain);
      if (!(result instanceof Promise)) return chain.act(complete);
      chain.deferred = true;
      result.then(() => chain.act(complete), failed);
    } catch (error) {
      failed(error);
    }
  }

  #complete(ring: Ring, chain: ActiveChain, info: ChainInfo): void {
    if (chain.refused) return;
    // The buffers are the driver's again, even if the device has kept the chain.
    chain.cancel();
    this.#inFlight.delete(info.head);
    if (this.#used.push(info) > HISTORY) this.#used.shift();
    this.#lastUsedSilently = !ring.wantsInterrupt();
    ring.putUsed(info.head, chain.written);
    if (!this.#lastUsedSilently) this.owner.interrupt(CAUSE.queue);
    const device = this.owner.name;
    this.vm.emit("used", { device, queue: this.index, head: info.head, length: chain.written });
  }

  #checkIndex(ring: Ring): Problem | undefined {
    const { size } = this.setup;
    if (ring.waiting() <= size) return undefined;
    return breach(
      "avail-index",
      `the available index ${ring.availIndex} is ${ring.waiting()} ahead on a ring of ${size}`,
    );
  }

  /** Adds the checks that do not depend on the layout. */
  #peek(ring: Ring, position: number): Offer {
    const { head, buffers, problem } = ring.peek(position);
    const reused = this.#inFlight.has(head)
      ? breach("descriptor-in-use", `descriptor ${head} is offered while the device still has it`)
      : undefined;
    return { head, buffers, problem: problem ?? reused ?? checkBuffers(this.vm.memory, buffers) };
  }

  #describe({ head, buffers, problem }: Offer): ChainInfo {
    if (problem) return { head, buffers, summary: `${problem.rule}: ${problem.message}` };
    const reader = new BufferReader(this.vm.memory, this.index, buffers);
    const sizes = `${reader.readableLength} bytes to read, ${reader.writableLength} to write`;
    try {
      return { head, buffers, summary: this.owner.behavior.summarize?.(reader) ?? sizes };
    } catch (error) {
      return { head, buffers, summary: `${sizes}; summarize threw ${error}` };
    }
  }

  #breakDown(problem: Problem): void {
    this.owner.breakDown({ ...problem, queue: this.index });
  }
}
