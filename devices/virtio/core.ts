/** What every virtio device has, on any transport: status, features, queues and interrupt causes. */

import type { AccessSize, Finding, Machine } from "../../runtime/machine.ts";
import { gather } from "../bytes.ts";
import type { TransportKind, VirtioBehavior, VirtioIdentity } from "./definition.ts";
import { CAUSE, FEATURE, featureMask, STATUS } from "./protocol.ts";
import { breach, type Problem } from "./rules.ts";
import type { RingFeatures } from "./split-ring.ts";
import { type QueueOwner, Virtqueue } from "./virtqueue.ts";

/** What the core needs from the bus that carries it. */
export interface Transport {
  readonly kind: TransportKind;
  readonly irq: number;
  /** Whether it has an interface for drivers older than virtio 1. */
  readonly hasLegacy: boolean;
  mayReachMemory(): boolean;
  setInterrupt(high: boolean): void;
  /** What, on the bus, holds the device up. */
  diagnose(): Problem[];
}

/** Features are read and written 32 bits at a time. Words past this many hold none. */
const FEATURE_WORDS = 4;

export class VirtioCore implements QueueOwner {
  readonly queues: readonly Virtqueue[];
  readonly transport: Transport;
  readonly id: number;
  status = 0;
  /** The causes of the interrupt that the driver has yet to read. */
  causes = 0;
  /** Why the device needs a reset, if it does. */
  breakage: Finding | undefined;
  #driverFeatures = 0n;
  /** A legacy driver has no FEATURES_OK, and may use a queue before DRIVER_OK (section 3.1.2). */
  #isLegacy = false;
  readonly #featureBits: Readonly<Record<string, number>>;
  readonly #offered: bigint;
  readonly #reported = new Set<string>();

  constructor(
    private readonly vm: Machine,
    readonly name: string,
    identity: VirtioIdentity,
    readonly behavior: VirtioBehavior,
    attach: (core: VirtioCore) => Transport,
  ) {
    this.id = identity.id;
    this.queues = identity.queues.map((queue, index) => new Virtqueue(vm, this, index, queue));
    this.transport = attach(this);
    this.#featureBits = { ...behavior.features, ...FEATURE };
    const withheld = this.transport.hasLegacy ? 0n : featureMask(FEATURE.ANY_LAYOUT);
    this.#offered = featureMask(...Object.values(this.#featureBits)) & ~withheld;
  }

  /** Read when used, since a legacy driver may set a queue up before it picks its features. */
  readonly ringFeatures: RingFeatures = {
    indirect: () => this.hasFeature("INDIRECT_DESC"),
    eventIndex: () => this.hasFeature("EVENT_IDX"),
  };

  get isServing(): boolean {
    const started = this.#isLegacy || (this.status & STATUS.DRIVER_OK) !== 0;
    return started && !this.breakage && this.transport.mayReachMemory();
  }

  get statusNames(): string[] {
    return Object.entries(STATUS).filter(([, bit]) => this.status & bit).map(([name]) => name);
  }

  get featureNames(): string[] {
    return Object.keys(this.#featureBits).filter((name) => this.hasFeature(name));
  }

  hasFeature(name: string): boolean {
    const bit = this.#featureBits[name];
    return bit !== undefined && (this.#driverFeatures & this.#offered & featureMask(bit)) !== 0n;
  }

  offeredFeatures(word: number): number {
    return wordOf(this.#offered, word);
  }

  driverFeatures(word: number): number {
    return wordOf(this.#driverFeatures, word);
  }

  setDriverFeatures(word: number, bits: number): void {
    if (word >= FEATURE_WORDS || this.status & STATUS.FEATURES_OK) return;
    this.#driverFeatures ^= BigInt((this.driverFeatures(word) ^ bits) >>> 0) << BigInt(32 * word);
  }

  /** The driver has shown itself to be a legacy one. That holds until the next reset. */
  useLegacyRules(): void {
    this.#isLegacy = true;
  }

  setStatus(status: number): void {
    if (status === 0) return this.reset();
    const problem = status & ~this.status & STATUS.FEATURES_OK ? this.#checkFeatures() : undefined;
    const refused = STATUS.NEEDS_RESET | (problem ? STATUS.FEATURES_OK : 0);
    this.status = status & ~refused | this.status & STATUS.NEEDS_RESET;
    if (problem) this.#report(problem);
    this.serve();
  }

  reset(): void {
    for (const queue of this.queues) queue.reset();
    this.status = 0;
    this.breakage = undefined;
    this.#driverFeatures = 0n;
    this.#isLegacy = false;
    this.takeCauses();
  }

  get configLength(): number {
    return this.behavior.config?.().length ?? 0;
  }

  readConfig(offset: number, size: AccessSize): number {
    const config = this.behavior.config?.();
    return gather(offset, size, (at) => config?.[at] ?? 0);
  }

  notify(index: number): void {
    const queue = this.queues[index];
    if (queue) return queue.notify();
    this.#report(breach("no-such-queue", `queue ${index} was notified, and does not exist`));
  }

  /** Takes up the notifications that came while the device could not act on them. */
  serve(): void {
    for (const queue of this.queues) queue.serve();
  }

  interrupt(cause: number): void {
    this.causes |= cause;
    this.transport.setInterrupt(true);
  }

  takeCauses(): number {
    const causes = this.causes;
    this.causes = 0;
    this.transport.setInterrupt(false);
    return causes;
  }

  breakDown(problem: Problem): void {
    if (this.breakage) return;
    const finding = this.breakage = this.finding("error", problem);
    this.status |= STATUS.NEEDS_RESET;
    if (this.status & STATUS.DRIVER_OK) this.interrupt(CAUSE.config);
    this.vm.report(finding);
  }

  finding(severity: Finding["severity"], { rule, queue, message }: Problem): Finding {
    return { severity, rule, device: this.name, queue, message, eip: this.vm.regs.eip };
  }

  /** For a mistake that the device can live with. Once is enough to say it. */
  #report(problem: Problem): void {
    if (this.#reported.has(problem.rule)) return;
    this.#reported.add(problem.rule);
    this.vm.report(this.finding("error", problem));
  }

  #checkFeatures(): Problem | undefined {
    const extra = this.#driverFeatures & ~this.#offered;
    if (extra) {
      const bit = extra.toString(2).length - 1;
      return breach("feature-not-offered", `the driver accepted bit ${bit}, which is not offered`);
    }
    if (this.transport.hasLegacy || this.hasFeature("VERSION_1")) return undefined;
    return breach("version-1-missing", "the driver must accept VERSION_1, feature bit 32");
  }
}

function wordOf(features: bigint, word: number): number {
  return word < FEATURE_WORDS ? Number(BigInt.asUintN(32, features >> BigInt(32 * word))) : 0;
}
