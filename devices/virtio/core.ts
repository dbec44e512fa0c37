/**
 * What every virtio device has, on any transport. This is the guest's side of it: all that happens
 * here follows from what the driver does and from the `Outbox`, so it repeats in a replay.
 */

import type { AccessSize, Machine } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { gather, u32 } from "../bytes.ts";
import { Checker } from "./checker.ts";
import { Completions } from "./completions.ts";
import { ConfigSpace, SAVED_CONFIG } from "./config-space.ts";
import type { Problem, Rule, VirtioBehavior, VirtioOptions } from "./definition.ts";
import type { Effect } from "./effects.ts";
import type { Identity } from "./identity.ts";
import { Negotiation, SAVED_NEGOTIATION } from "./negotiation.ts";
import { Outbox } from "./outbox.ts";
import { CAUSE, STATUS, statusNames } from "./protocol.ts";
import type { DriverMemory } from "./ring.ts";
import { OTHER_SECTIONS, type RuleId } from "./rules.ts";
import { Server } from "./server.ts";
import type { DeviceCore, Transport } from "./transport.ts";
import { Virtqueue } from "./virtqueue.ts";

const { flag, object, optional, text } = saved;

const SAVED_STATE = object({
  causes: saved.int(0, CAUSE.queue | CAUSE.config),
  /** The device has been told that it may use its queues. */
  isReady: flag,
  /** `stuck` is a reset that an injected fault keeps from finishing. */
  lastReset: saved.oneOf("never", "stuck", "done"),
  /** Why the device needs a reset, if it does. */
  breakage: optional(object({ rule: text, message: text, queue: optional(saved.u16) })),
});

type State = ReturnType<typeof SAVED_STATE>;

export class VirtioCore implements DeviceCore {
  readonly id: number;
  readonly options: VirtioOptions;
  readonly hasLegacyForm: boolean;
  readonly queueSize: number;
  readonly configLength: number;
  readonly queues: readonly Virtqueue[];
  readonly transport: Transport;
  readonly negotiation: Negotiation;
  readonly checker: Checker;
  readonly outbox: Outbox;
  readonly server: Server;
  readonly completions: Completions;
  state: State = { causes: 0, isReady: false, lastReset: "never", breakage: undefined };
  readonly #config: ConfigSpace;

  constructor(
    private readonly vm: Machine,
    readonly memory: DriverMemory,
    readonly name: string,
    identity: Identity,
    readonly behavior: VirtioBehavior,
    attach: (core: DeviceCore) => Transport,
  ) {
    this.id = identity.id;
    this.options = identity.options;
    this.hasLegacyForm = identity.hasLegacyForm;
    this.queueSize = identity.queueSize;
    this.configLength = behavior.config?.().length ?? 0;
    this.queues = identity.queues.map((queue, index) => new Virtqueue(this, index, queue));
    this.checker = new Checker(vm, name, identity.rules, (rule) => this.#sectionOf(rule as RuleId));
    this.completions = new Completions(vm, name, this);
    this.outbox = new Outbox(vm, name, this);
    this.server = new Server(vm, this, this.outbox, this.queues);
    this.negotiation = new Negotiation(this, behavior.featureNeeds);
    const { configLength, negotiation } = this;
    const breach = this.breach.bind(this);
    this.#config = new ConfigSpace(configLength, behavior.configFields, negotiation, breach);
    this.transport = attach(this);
    negotiation.offer(behavior.features, this.options.packed);
  }

  get status(): number {
    return this.negotiation.state.status;
  }

  get causes(): number {
    return this.state.causes;
  }

  get #isServing(): boolean {
    const { isReady, breakage, lastReset } = this.state;
    return isReady && !breakage && lastReset !== "stuck" && this.transport.mayReachMemory();
  }

  useLegacyRules(): void {
    // A look at the legacy registers does not undo what was agreed through the modern ones.
    if (!this.hasFeature("VERSION_1")) this.negotiation.state.legacy = true;
  }

  readStatus(): number {
    if (this.state.lastReset === "stuck") this.#reset();
    return this.negotiation.readStatus();
  }

  setStatus(status: number): void {
    const { negotiation, state } = this;
    if (status === 0) return this.#reset();
    if (state.lastReset === "stuck") {
      return this.breach("reset-unfinished", `${status} was written to the status during a reset`);
    }
    if (state.lastReset === "never" && this.status === 0) {
      this.breach("reset-skipped", "the status was set on a device that was never reset");
    }
    const before = this.status;
    if (!negotiation.writeStatus(status)) {
      const message =
        "the device refuses the driver's features, and DRIVER_OK was set all the same";
      this.breach("features-refused", message);
    }
    if (this.status !== before) this.#announceStatus();
    if (negotiation.has(STATUS.DRIVER_OK)) this.#start();
  }

  hasFeature(name: string): boolean {
    return this.negotiation.hasFeature(name);
  }

  maskedFeatures(): readonly string[] {
    return this.vm.ask(this.name, () => this.server.maskedFeatures);
  }

  offeredFeatures(word: number): number {
    return this.negotiation.readOffered(word);
  }

  driverFeatures(word: number): number {
    return this.negotiation.readWritten(word);
  }

  setDriverFeatures(word: number, bits: number): void {
    this.negotiation.writeFeatures(word, bits);
  }

  readGeneration(): number {
    return this.#config.readGeneration();
  }

  readConfig(offset: number, size: AccessSize): number {
    const read = (): number => {
      const config = this.outbox.guarded(() => this.behavior.config?.());
      return gather(offset, size, (at) => config?.[at] ?? 0);
    };
    // A transport may read it while it is being attached, before there is a driver or a recording.
    if (!this.transport) return read();
    this.#config.checkRead(offset, size);
    return this.vm.ask(this.name, read);
  }

  writeConfig(offset: number, size: AccessSize, value: number): void {
    const { behavior } = this;
    if (!this.#config.checkWrite(offset, size, behavior.writeConfig !== undefined)) return;
    this.#tell(() => behavior.writeConfig!(offset, u32(value).subarray(0, size)));
  }

  checkDiscovery(): void {
    const { negotiation } = this;
    if (negotiation.has(STATUS.DRIVER)) return;
    this.breach("queue-setup-early", `a queue's registers were read while ${negotiation.progress}`);
  }

  resetQueue(index: number): void {
    const queue = this.queues[index];
    const wasEnabled = queue.isEnabled;
    queue.reset();
    queue.state.wasReset = true;
    this.completions.forget(queue);
    this.transport.reset?.(index);
    if (!wasEnabled) return;
    this.#tell(() => {
      this.server.cancel(index);
      this.behavior.resetQueue?.(index);
    });
  }

  notify(index: number): void {
    const { vm, negotiation } = this;
    const queue = this.queues[index];
    if (!queue) return this.breach("no-such-queue", `queue ${index} was notified`);
    if (!queue.isEnabled) {
      return this.breach("notify-disabled-queue", "the queue was notified while disabled", index);
    }
    const stateBefore = vm.state;
    queue.state.counts.notifications++;
    vm.emit("notify", { device: this.name, queue: index });
    if (negotiation.followsLegacyRules) this.#start();
    else if (!negotiation.has(STATUS.DRIVER_OK)) {
      const message = `the queue was notified while ${negotiation.progress}`;
      const level = queue.definition.notifiedEarly ? "warning" : undefined;
      this.report({ rule: "notify-before-driver-ok", message, queue: index }, level);
    }
    queue.state.isDue = true;
    // A listener that pauses the guest wants to see the chains as the driver left them.
    this.#serveQueue(queue, vm.state !== stateBefore);
  }

  serve(): void {
    this.attend(undefined);
    for (const queue of this.queues) this.#serveQueue(queue);
  }

  attend(index: number | undefined): void {
    const queue = index === undefined ? undefined : this.queues[index];
    if (!queue) return this.transport.mayReachMemory() ? this.#tell(() => {}) : undefined;
    // Reading the ring here would hide a driver's missing notification.
    if (!queue.definition.onDemand && this.#isServing) return this.#handOver(queue, false);
    queue.state.isDue = true;
    this.#serveQueue(queue);
  }

  addCause(queue: number | undefined): void {
    this.state.causes |= queue === undefined ? CAUSE.config : CAUSE.queue;
    this.transport.setLine?.(true);
  }

  takeCauses(mask = CAUSE.queue | CAUSE.config): number {
    const { causes } = this.state;
    this.state.causes &= ~mask;
    this.transport.setLine?.(this.state.causes !== 0);
    return causes;
  }

  breach(rule: string, what: string, queue?: number): void {
    this.report({ rule, message: what, queue });
  }

  /** Returns whether the problem is fatal. */
  report(problem: Problem, level = this.checker.levelOf(problem.rule)): boolean {
    if (level === "fatal") this.#breakDown(problem, level);
    else if (!this.transport.unchecked) this.checker.record(problem, level);
    return level === "fatal";
  }

  apply(effect: Effect): void {
    switch (effect.kind) {
      case "interrupt":
        return this.#interrupt(effect.queue);
      case "report":
        return void this.report(effect.problem);
      case "give-up":
        return this.#breakDown(effect.problem, effect.isError ? "error" : undefined);
      case "announce":
        return this.outbox.guarded(() => this.behavior.announced?.(effect.event));
      case "config-changed":
        this.#config.state.generation++;
        return this.state.isReady ? this.#interrupt(undefined) : undefined;
    }
    const queue = this.queues[effect.queue];
    const request = queue?.requests.get(effect.ticket);
    if (!request) return;
    if (effect.kind === "take") request.taken = true;
    else if (effect.kind === "write") request.writable.write(effect.offset, effect.bytes);
    else if (effect.kind === "wrote") request.writable.noteWrite(effect.offset, effect.length);
    else if (effect.kind === "refuse") this.#breakDown(effect.problem, "error");
    else {
      this.completions.add(queue, request, effect.length, effect.silently);
      this.server.forget(effect.queue, effect.ticket);
    }
  }

  save(): unknown {
    return {
      core: SAVED_STATE(this.state),
      negotiation: SAVED_NEGOTIATION(this.negotiation.state),
      config: SAVED_CONFIG(this.#config.state),
      queues: this.queues.map((queue) => queue.save()),
      transport: this.transport.save(),
    };
  }

  restore(untrusted: unknown): void {
    const state = object({
      core: SAVED_STATE,
      negotiation: SAVED_NEGOTIATION,
      config: SAVED_CONFIG,
      queues: saved.list(saved.unchecked, this.queues.length, this.queues.length),
      transport: saved.unchecked,
    })(untrusted);
    this.state = state.core;
    this.negotiation.state = state.negotiation;
    this.#config.state = state.config;
    this.queues.forEach((queue, index) => queue.restore(state.queues[index]));
    this.transport.restore(state.transport);
  }

  /** Calls one of the device's hooks, and shows the driver what came of it. */
  #tell(hook: () => void): void {
    this.outbox.turn(hook);
    this.completions.publish();
  }

  #start(): void {
    if (this.state.isReady || this.state.breakage) return;
    this.state.isReady = true;
    for (const { state, definition } of this.queues) state.isDue ||= definition.onDemand ?? false;
    this.#tell(() => this.behavior.ready?.());
    for (const queue of this.queues) this.#serveQueue(queue);
  }

  #reset(): void {
    const before = this.status;
    if (this.vm.ask(this.name, () => this.server.isResetStuck)) {
      this.state.lastReset = "stuck";
      this.negotiation.state.status ||= STATUS.NEEDS_RESET;
      return;
    }
    for (const queue of this.queues) {
      queue.reset();
      this.completions.forget(queue);
    }
    this.negotiation.reset();
    this.state = { causes: 0, isReady: false, lastReset: "done", breakage: undefined };
    this.transport.setLine?.(false);
    this.transport.reset?.();
    this.#tell(() => {
      this.server.cancel();
      // What the device did for the driver that has gone must not reach the next one.
      this.outbox.discard(({ kind }) => kind === "report" || kind === "interrupt");
      this.behavior.reset?.();
    });
    if (before !== 0) this.#announceStatus();
  }

  #serveQueue(queue: Virtqueue, later = false): void {
    const { ring, state } = queue;
    if (!ring || !state.isDue || !this.#isServing) return;
    state.isDue = false;
    const problem = queue.fetch(ring);
    // The sound chains before a broken one are still served.
    this.#handOver(queue, later);
    if (problem && queue.ring === ring) this.report({ ...problem, queue: queue.index });
  }

  /** Gives the device's code the requests that have been read from the ring. */
  #handOver(queue: Virtqueue, later: boolean): void {
    const { ring } = queue;
    const mayGoOn = (): boolean => this.#isServing && queue.ring === ring;
    if (mayGoOn()) this.server.serve(queue, later, mayGoOn);
    queue.age();
    this.completions.publish();
  }

  #interrupt(queue: number | undefined): void {
    this.transport.interrupt(queue);
    this.vm.emit("interrupt", { device: this.name, queue, outcome: "sent" });
  }

  /** Stops the device until it is reset. With a `level`, that is also a finding. */
  #breakDown(problem: Problem, level: Rule["level"] | undefined): void {
    const isNews = !this.state.breakage;
    if (isNews) {
      const { rule, queue } = problem;
      this.state.breakage = { rule, queue, message: this.checker.explain(problem) };
      this.negotiation.state.status |= STATUS.NEEDS_RESET;
      if (this.negotiation.has(STATUS.DRIVER_OK)) this.#interrupt(undefined);
    }
    if (level) this.checker.record(problem, level);
    if (isNews) this.#announceStatus();
  }

  #announceStatus(): void {
    this.vm.emit("status", { device: this.name, status: statusNames(this.status) });
  }

  #sectionOf(rule: RuleId): string | undefined {
    const { mmio, legacy, packed } = OTHER_SECTIONS;
    return [
      this.transport.kind.startsWith("mmio") && mmio,
      this.negotiation.followsLegacyRules && legacy,
      this.hasFeature("RING_PACKED") && packed,
    ].map((sections) => sections ? sections[rule] : undefined).find(Boolean);
  }
}
