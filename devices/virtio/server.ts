/** The host's side of a device: hands requests to the device's code, and injects the faults. */

import type { Fault, InjectedFault, Machine } from "../../runtime/machine.ts";
import { MIB } from "../../runtime/size.ts";
import { IdleChain } from "./chain.ts";
import type { Chain, Supply } from "./definition.ts";
import { hasKind, Injection } from "./faults.ts";
import { adapted, type Decoder, summarizeOffer } from "./inspect.ts";
import type { Outbox } from "./outbox.ts";
import type { Offer } from "./ring.ts";
import { Service } from "./service.ts";
import { Tickets } from "./tickets.ts";
import type { Request, Virtqueue } from "./virtqueue.ts";

/** After requests of this many bytes, the rest wait, so that one notification cannot hog the host. */
const BYTES_AT_ONCE = 16 * MIB;
const NO_FAULTS: readonly Injection[] = [];

export class Server {
  #injections: Injection[] = [];
  /** For each queue, by ticket. A restore empties these, so what was in flight is served again. */
  readonly #services: Tickets<Service>[];
  /** Settles when the asynchronous requests since the last reset are done. */
  #earlier: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly vm: Machine,
    private readonly device: Decoder,
    private readonly outbox: Outbox,
    private readonly queues: readonly Virtqueue[],
  ) {
    this.#services = queues.map(() => new Tickets());
  }

  get faults(): Injection[] {
    if (this.#injections.length === 0) return this.#injections;
    return this.#injections = this.#injections.filter(({ isInForce }) => isInForce);
  }

  get maskedFeatures(): string[] {
    return this.faults.flatMap(({ fault }) => fault.kind === "mask-feature" ? fault.feature : []);
  }

  get isResetStuck(): boolean {
    return hasKind(this.faults, "stuck-reset");
  }

  inject(fault: Fault): InjectedFault {
    const injection = new Injection(fault, this.vm.clock);
    if (fault.kind === "invent-interrupt") {
      this.outbox.send({ kind: "interrupt", queue: fault.queue });
    } else if (fault.kind === "needs-reset") {
      const problem = { rule: "injected-fault", message: "a script has demanded a reset" };
      this.outbox.send({ kind: "give-up", problem });
    } else this.#injections.push(injection);
    return injection;
  }

  /** The kinds of the faults that apply to a request. */
  faultOf(queue: number, { ticket }: Request): string | undefined {
    const faults = this.#services[queue].get(ticket)?.faults ?? [];
    return faults.map(({ fault }) => fault.kind).join(", ") || undefined;
  }

  countWaiting(index: number): number {
    const queue = this.queues[index];
    const unserved = queue.requests.toArray().filter(({ ticket }) =>
      !this.#services[index].get(ticket)
    );
    return unserved.length + queue.offers().toArray().length;
  }

  /** Gives, call by call, the requests that the device's code has yet to get, oldest first. */
  #waiting({ index, requests }: Virtqueue): () => Request | undefined {
    const services = this.#services[index];
    let next = 0;
    return () => {
      for (let request; (request = requests.from(next));) {
        next = request.ticket + 1;
        if (!services.get(request.ticket)) return request;
      }
    };
  }

  /** With `later`, it only asks for another look. Each request has a turn, to bound its effects. */
  serve(queue: Virtqueue, later: boolean, mayGoOn: () => boolean): void {
    const { outbox } = this;
    const waiting = this.#waiting(queue);
    let budget = BYTES_AT_ONCE;
    const step = (): void => {
      if (later || budget <= 0) return outbox.ring(queue.index);
      if (queue.definition.onDemand) return this.#supply(queue, waiting);
      const request = waiting();
      if (!request) return;
      budget -= request.readable.length + request.writable.length;
      this.#request(queue, request);
    };
    let took;
    do took = outbox.turn(step).some(({ kind }) => kind === "take"); while (
      took && !queue.definition.onDemand && mayGoOn()
    );
  }

  /** A request has gone back to the driver. */
  forget(queue: number, ticket: number): void {
    if (!this.vm.replaying) this.#services[queue].delete(ticket);
  }

  /** Ends the requests of one queue or of all, whatever the device's code still does with them. */
  cancel(queue?: number): void {
    for (const services of queue === undefined ? this.#services : [this.#services[queue]]) {
      for (const service of services.toArray()) service.cancel();
      services.clear();
    }
    this.#earlier = Promise.resolve();
  }

  /** After a trip into a past that was changed on the way, some requests are no longer there. */
  reconcile(): void {
    const buffersOf = (offer?: Offer): string => JSON.stringify(offer?.buffers);
    this.#services.forEach((services, index) => {
      for (const service of services.toArray()) {
        const { ticket, offer } = service;
        if (buffersOf(this.queues[index].requests.get(ticket)?.offer) === buffersOf(offer)) {
          continue;
        }
        service.cancel();
        services.delete(ticket);
      }
    });
    this.outbox.discard((effect) =>
      "ticket" in effect && !this.#services[effect.queue].get(effect.ticket)
    );
  }

  #request(queue: Virtqueue, request: Request): void {
    const { behavior } = this.device;
    const { chain: own, faults } = this.#take(queue, request);
    const chain = adapted(this.device, own);
    if (hasKind(faults, "drop")) return;
    const result = hasKind(faults, "fail") ? behavior.fail?.(chain) : behavior.request!(chain);
    if (!(result instanceof Promise)) return chain.use();
    const settled = result.catch((error) => {
      // The usual end of a request that a reset has cancelled is that `read` throws.
      if (!own.cancelled) this.outbox.threw(error);
      own.cancel();
    });
    // A run repeats only if the order of the answers is not left to the host.
    const due = this.vm.clock.isVirtual ? this.#earlier.then(() => settled) : settled;
    this.#earlier = due.then(() => chain.use());
    this.vm.hold(this.#earlier);
  }

  #supply(queue: Virtqueue, waiting: () => Request | undefined): void {
    const { device } = this;
    const seen: Request[] = [];
    let isOpen = true;
    const at = (position: number): Request | undefined => {
      if (!isOpen) throw new Error("a Supply is good only until `available` returns; call `wake`");
      while (seen.length <= position) {
        const request = waiting();
        if (!request) return undefined;
        seen.push(request);
      }
      return seen[position];
    };
    const supply: Supply = {
      queue: queue.index,
      size: queue.setup.size,
      peek(position = 0): Chain | undefined {
        const request = at(position);
        return request &&
          adapted(device, new IdleChain(queue.index, request.readable, request.writable.length));
      },
      take: () => at(0) && adapted(device, this.#take(queue, seen.shift()!).chain),
    };
    try {
      device.behavior.available!(supply);
    } finally {
      isOpen = false;
    }
  }

  #take(queue: Virtqueue, request: Request): Service {
    const { index } = queue;
    const faults = this.faults.length === 0 ? NO_FAULTS : this.#claims(index, request);
    const service = new Service(this.outbox, queue, request, faults);
    this.#services[index].add(service);
    this.outbox.send({ kind: "take", queue: index, ticket: request.ticket });
    return service;
  }

  #claims(queue: number, { offer }: Request): Injection[] {
    const summary = (): string => summarizeOffer(this.device, queue, offer);
    return this.faults.filter((injection) => injection.claims(queue, summary));
  }
}
