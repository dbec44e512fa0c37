/** A queue's life on the guest's side: set-up, the chains that the driver offers, and their return. */

import { InputError } from "../../runtime/errors.ts";
import { checkBuffers, Run } from "./buffers.ts";
import type { Problem, QueueDefinition } from "./definition.ts";
import { Excerpts } from "./excerpts.ts";
import type { Negotiation } from "./negotiation.ts";
import { PackedRing } from "./packed-ring.ts";
import { isPowerOfTwo, STATUS } from "./protocol.ts";
import {
  blankQueue,
  HISTORY,
  type QueueState,
  SAVED_QUEUE,
  type UsedChain,
} from "./queue-state.ts";
import {
  AREAS,
  checkAreas,
  type DriverMemory,
  type Offer,
  type Ring,
  type RingSetup,
} from "./ring.ts";
import { breach, type RuleId } from "./rules.ts";
import { SplitRing } from "./split-ring.ts";
import { Tickets } from "./tickets.ts";
import type { QueueRegisters } from "./transport.ts";

/** A descriptor's number and a buffer ID each have 16 bits. */
const NAMES = 0x1_0000;

/** What a queue needs from its device. */
export interface QueueOwner {
  readonly memory: DriverMemory;
  readonly queueSize: number;
  readonly negotiation: Negotiation;
  /** Returns whether the problem is fatal. */
  report(problem: Problem): boolean;
}

/** A chain that has passed the checks, and has not gone back to the driver. */
export interface Request {
  readonly ticket: number;
  readonly offer: Offer;
  readonly readable: Run;
  readonly writable: Run;
  /** Until the device takes it, the inspector shows it as pending. */
  taken: boolean;
  /** The guest has run since the ring was read. */
  aged: boolean;
}

export class Virtqueue implements QueueRegisters {
  state: QueueState;
  ring: Ring | undefined;
  readonly requests = new Tickets<Request>();
  #nextTicket = 0;
  /** A flag for each descriptor, or on a packed ring each buffer ID, that a request goes by. */
  #inUse = new Uint8Array(0);
  readonly #excerpts = new Excerpts();
  #slotsInUse = 0;
  readonly #young: Request[] = [];

  constructor(
    private readonly owner: QueueOwner,
    readonly index: number,
    readonly definition: QueueDefinition,
  ) {
    this.state = blankQueue(owner.queueSize);
  }

  get setup(): Readonly<RingSetup> {
    return this.state.setup;
  }

  get isEnabled(): boolean {
    return this.ring !== undefined;
  }

  get layout(): Ring["layout"] {
    return this.ring?.layout ??
      (this.owner.negotiation.hasFeature("RING_PACKED") ? "packed" : "split");
  }

  /** Whether the negotiated features provide it. */
  get exists(): boolean {
    const { feature } = this.definition;
    return feature === undefined || this.owner.negotiation.hasFeature(feature);
  }

  get isAvailable(): boolean {
    return this.exists || !this.owner.negotiation.has(STATUS.FEATURES_OK);
  }

  configure(choices: Partial<RingSetup>): void {
    const { negotiation } = this.owner;
    const what = `the ${choices.size === undefined ? "address of a ring" : "size"} was written`;
    if (this.ring) return this.#breach("queue-changed", `${what} while the queue is enabled`);
    negotiation.checkSettled("queue-setup-early", what);
    Object.assign(this.state.setup, choices);
    this.state.unset = this.state.unset?.filter((area) => !(area in choices));
    if (choices.size !== undefined && negotiation.has(STATUS.FEATURES_OK)) this.#checkSize();
  }

  enable(): void {
    const { state, owner: { negotiation, memory } } = this;
    if (this.ring) return;
    negotiation.checkSettled("queue-setup-early", "a queue was enabled");
    if (!negotiation.followsLegacyRules) {
      if (negotiation.has(STATUS.DRIVER_OK) && !state.wasReset) {
        this.#breach("queue-enable-late", "the queue was enabled after DRIVER_OK");
      }
      if (!this.exists) {
        this.#breach("no-such-queue", `the queue was enabled without ${this.definition.feature}`);
      }
    }
    if (!this.#checkSize()) return;
    const ring = this.#makeRing(this.layout);
    for (const area of state.unset ?? []) {
      const { name } = ring.areas()[AREAS.indexOf(area)];
      this.#breach("queue-incomplete", `the queue was enabled with no address for its ${name}`);
    }
    if (checkAreas(memory, ring.areas()).some((problem) => this.#report(problem))) return;
    state.layout = ring.layout;
    this.ring = ring;
    // The driver's own side of the ring may still be unset; the device's must be clean.
    const unclean = ring.problems().find(({ rule }) => rule === "used-flags");
    if (unclean) this.#report(unclean);
  }

  reset(): void {
    this.requests.clear();
    this.#slotsInUse = 0;
    this.state = blankQueue(this.owner.queueSize);
    this.ring = undefined;
  }

  /** The chains that are still in the ring alone, with the checks that both layouts share. */
  *offers(): Generator<Offer> {
    for (const offer of this.ring?.offers() ?? []) {
      offer.problem ??= checkBuffers(this.owner.memory, offer.buffers, this.definition);
      yield offer;
    }
  }

  /**
   * Makes requests of what the driver has offered. A broken chain stays in the ring, where the
   * inspector finds it, and its problem is returned.
   */
  fetch(ring: Ring): Problem | undefined {
    if (ring.problems().some((problem) => this.#report(problem))) return undefined;
    const { size } = this.setup;
    // A driver on another CPU may add a chain, and not notify, before it sees that we listen again.
    let before = -1;
    while (before !== this.#nextTicket) {
      before = this.#nextTicket;
      ring.listen();
      for (const offer of this.offers()) {
        if (offer.problem) return offer.problem;
        if (this.#slotsInUse + this.#slotsOf(offer) > size) {
          return breach(
            "avail-index",
            `a chain was offered while the device has all ${size} slots`,
          );
        }
        this.#checkLesserRules(offer);
        ring.take(offer);
        this.#young.push(this.#admit(this.#nextTicket++, offer, false));
      }
    }
    return undefined;
  }

  /** The guest is about to run again, and could write over what was fetched. */
  age(): void {
    while (this.#young.length > 0) this.#young.pop()!.aged = true;
  }

  /** Puts a chain in the used ring, for `Ring.publish` to show. The result's bytes do not last. */
  use(request: Request, length: number): UsedChain {
    const { ticket, offer, readable, writable } = request;
    const { history, counts, youngestUsed = this.#nextTicket } = this.state;
    this.state.youngestUsed = Math.max(youngestUsed, ticket);
    if (request.aged && this.ring!.hasChanged(offer, youngestUsed >= ticket)) {
      const what = `the chain from descriptor ${
        offer.descriptors[0]
      } changed while the device had it`;
      this.#breach("descriptor-changed", what);
    }
    this.requests.delete(ticket);
    this.#mark(offer, 0);
    this.#slotsInUse -= this.#slotsOf(offer);
    this.ring!.putUsed(offer, length);
    counts.used++;
    const excerpts = this.#excerpts;
    const used = {
      offer,
      length,
      request: excerpts.copy(readable, readable.length),
      answer: excerpts.copy(writable, length),
    };
    if (history.push(used) > HISTORY) history.shift();
    return used;
  }

  save(): unknown {
    const requests = this.requests.toArray();
    return SAVED_QUEUE({ state: this.state, nextTicket: this.#nextTicket, requests });
  }

  restore(untrusted: unknown): void {
    const { state, nextTicket, requests } = SAVED_QUEUE(untrusted);
    const { memory } = this.owner;
    this.reset();
    this.state = state;
    this.#nextTicket = nextTicket;
    if (!state.layout) return;
    this.ring = this.#makeRing(state.layout);
    const isSound = this.#hasValidSize() && requests.length <= state.setup.size &&
      this.ring.areas().every(({ address, length }) => memory.contains(address, length)) &&
      requests.every(({ offer }) => !checkBuffers(memory, offer.buffers, this.definition));
    if (!isSound) throw new InputError(`the saved queue "${this.definition.name}" is damaged`);
    for (const { ticket, offer, taken } of requests) this.#admit(ticket, offer, taken).aged = true;
  }

  #makeRing(layout: Ring["layout"]): Ring {
    const { memory, negotiation } = this.owner;
    const { setup, cursor } = this.state;
    this.#inUse = new Uint8Array(NAMES);
    const hasFeature = (name: string): boolean => negotiation.hasFeature(name);
    return new (layout === "packed" ? PackedRing : SplitRing)({
      memory,
      setup,
      cursor,
      hasFeature,
    });
  }

  #admit(ticket: number, offer: Offer, taken: boolean): Request {
    const readable = new Run(this.owner.memory, offer.buffers, false);
    const writable = new Run(this.owner.memory, offer.buffers, true);
    const request = { ticket, offer, readable, writable, taken, aged: false };
    this.requests.add(request);
    this.#mark(offer, 1);
    this.#slotsInUse += this.#slotsOf(offer);
    return request;
  }

  #mark(offer: Offer, inUse: 0 | 1): void {
    for (const name of this.#namesOf(offer)) this.#inUse[name] = inUse;
  }

  #namesOf({ head, descriptors }: Offer): number[] {
    return this.layout === "packed" ? [head] : descriptors;
  }

  #slotsOf({ descriptors }: Offer): number {
    return this.layout === "packed" ? descriptors.length : 1;
  }

  #checkLesserRules(offer: Offer): void {
    const { buffers: { length }, remark } = offer;
    const reused = this.#namesOf(offer).find((name) => this.#inUse[name]);
    if (reused !== undefined) {
      const name = `${this.layout === "packed" ? "buffer ID" : "descriptor"} ${reused}`;
      this.#breach("descriptor-in-use", `${name} was offered while the device still has it`);
    }
    if (length > this.setup.size) {
      const what = `a chain has ${length} descriptors, on a ring of ${this.setup.size}`;
      this.#breach("chain-exceeds-queue", what);
    }
    if (remark) this.#report(remark);
  }

  #hasValidSize(): boolean {
    const { size } = this.setup;
    return size >= 1 && size <= this.owner.queueSize &&
      (this.layout === "packed" || isPowerOfTwo(size));
  }

  #checkSize(): boolean {
    if (this.#hasValidSize()) return true;
    const what = `the size is ${this.setup.size}, and the maximum ${this.owner.queueSize}`;
    this.#breach("queue-size", what);
    return false;
  }

  #breach(rule: RuleId, what: string): void {
    this.#report(breach(rule, what));
  }

  #report(problem: Problem): boolean {
    return this.owner.report({ ...problem, queue: this.index });
  }
}
