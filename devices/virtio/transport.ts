/** What the core of a virtio device and the bus that carries it promise each other. */

import type { AccessSize } from "../../runtime/machine.ts";
import type { Chain, Problem, TransportKind, VirtioOptions } from "./definition.ts";
import type { DriverMemory, RingSetup } from "./ring.ts";

/** The service `virtio`, by which a board says how devices are attached to it. */
export interface VirtioBoard {
  /** The transports that the board has. The first is the default. */
  readonly transports: readonly TransportKind[];
  /** Where drivers keep their rings, if not in the machine's RAM. */
  readonly memory?: DriverMemory;
  attach(core: DeviceCore, kind: TransportKind): Transport;
}

/** The bus's side. */
export interface Transport {
  readonly kind: TransportKind;
  readonly irq: number;
  /** The address of its registers, if they have a fixed one. */
  readonly base?: number;
  /** Its device number on the PCI bus. */
  readonly slot?: number;
  /** Which drivers it serves. A device with no legacy form refuses a `legacy` transport. */
  readonly serves: "legacy" | "modern" | "both";
  /** The features common to all devices that it can carry, by name. By default, all. */
  readonly features?: readonly string[];
  /** Its driver is older than the specification, so only what breaks a ring is reported. */
  readonly unchecked?: boolean;
  mayReachMemory(): boolean;
  /**
   * Tells the driver of a used buffer on `queue`, or else of a new configuration. A transport with
   * a register for the cause calls `addCause` on the core.
   */
  interrupt(queue: number | undefined): void;
  /** The device, or one queue of it, has been reset. */
  reset?(queue?: number): void;
  /** Follows the core's `causes`: whether there are any. */
  setLine?(high: boolean): void;
  /** Wraps each chain that the device sees, for a driver that lays its requests out differently. */
  adapt?(chain: Chain): Chain;
  /** The length for the used ring, if its driver expects another than what was written. */
  usedLength?(queue: number, readableLength: number, written: number): number;
  /** What, on the bus, holds the device up. */
  diagnose(): Problem[];
  /** Its registers as plain data, saved and restored with the device. */
  save(): unknown;
  restore(state: unknown): void;
}

/** A queue, as a transport sets it up. */
export interface QueueRegisters {
  readonly setup: Readonly<RingSetup>;
  readonly isEnabled: boolean;
  /** False once the driver has settled on features that do not provide it. */
  readonly isAvailable: boolean;
  /** Takes some of the driver's choices. */
  configure(choices: Partial<RingSetup>): void;
  enable(): void;
}

/** The device's side. Each method is something that a driver does, and checks it by the rules. */
export interface DeviceCore {
  readonly name: string;
  /** The virtio device ID. */
  readonly id: number;
  readonly options: VirtioOptions;
  readonly hasLegacyForm: boolean;
  readonly queues: readonly QueueRegisters[];
  /** The most descriptors that a ring may have. */
  readonly queueSize: number;
  readonly status: number;
  /** The causes of the interrupt that the driver has yet to acknowledge. */
  readonly causes: number;
  readonly configLength: number;

  /** The driver has used a legacy interface, and is held to those rules until the next reset. */
  useLegacyRules(): void;
  readStatus(): number;
  /** 0 resets the device. */
  setStatus(status: number): void;
  hasFeature(name: string): boolean;
  /** Features go 32 bits to a word. */
  offeredFeatures(word: number): number;
  driverFeatures(word: number): number;
  setDriverFeatures(word: number, bits: number): void;
  readGeneration(): number;
  readConfig(offset: number, size: AccessSize): number;
  writeConfig(offset: number, size: AccessSize, value: number): void;
  /** The driver is reading a queue's size or addresses. */
  checkDiscovery(): void;
  /** Takes one queue away, with whatever is in flight on it. */
  resetQueue(queue: number): void;
  notify(queue: number): void;
  /** Takes up the notifications that came while the device could not reach memory. */
  serve(): void;
  /** Notes the cause of `Transport.interrupt(queue)`. */
  addCause(queue: number | undefined): void;
  /** Clears the causes in `mask`, by default all, and returns what they all were. */
  takeCauses(mask?: number): number;
  /** Records that the driver broke a rule of `rules.ts`. */
  breach(rule: string, what: string, queue?: number): void;
}
