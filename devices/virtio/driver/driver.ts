/** A driver for scripts, so that a device can be tested with no guest. */

import { InputError } from "../../../runtime/errors.ts";
import type { AccessSize, Device, Machine } from "../../../runtime/machine.ts";
import { checkOptions, FLAG, type OptionType } from "../../options.ts";
import { CAUSE, FEATURE, STATUS, statusNames } from "../protocol.ts";
import { type Link, linkTo } from "./links.ts";
import { type DriverQueue, ScriptQueue } from "./queue.ts";

/** How a script drives a device. */
export interface DriverOptions {
  /**
   * The features to accept, besides VERSION_1. By default, all of the device's own, and on a legacy
   * interface ANY_LAYOUT.
   */
  features?: readonly string[];
  /** Uses packed rings, which the device must offer. */
  packed?: boolean;
  /** Uses the legacy interface of a transitional device. */
  legacy?: boolean;
}

/** A driver that a script works. It keeps every rule, and takes RAM from the top down. */
export interface VirtioDriver {
  /** The names of the bits in the status register. */
  readonly status: readonly string[];
  /** How many interrupts have told of a new configuration. */
  readonly configChanges: number;
  queue(index: number): DriverQueue;
  readConfig(offset: number, size: AccessSize): number;
  writeConfig(offset: number, size: AccessSize, value: number): void;
  /** Resets one queue and sets it up afresh. That needs RING_RESET, or a legacy interface. */
  resetQueue(index: number): void;
  reset(): void;
  /** Resets the device, negotiates, sets up every queue, and sets DRIVER_OK. */
  start(): void;
}

const OPTIONS: Record<keyof DriverOptions, OptionType> = {
  features: { wanted: "a list of names", accepts: Array.isArray },
  packed: FLAG,
  legacy: FLAG,
};

/** The driver that last started each device: an earlier one must leave its interrupts alone. */
const owners = new WeakMap<Device, ScriptDriver>();

/**
 * Starts a device as a guest's driver would, on a machine that has no kernel.
 *
 * ```ts
 * await using vm = await Vm.create({ modules: [rng()] });
 * const { data } = await virtioDriver(vm, "rng0").queue(0).request(16);
 * ```
 */
export function virtioDriver(vm: Machine, name: string, options: DriverOptions = {}): VirtioDriver {
  checkOptions("virtioDriver", options, OPTIONS);
  const driver = new ScriptDriver(vm, vm.device(name), options);
  driver.start();
  return driver;
}

class ScriptDriver implements VirtioDriver {
  configChanges = 0;
  readonly #vm: Machine;
  readonly #device: Device;
  readonly #options: DriverOptions;
  readonly #isLegacy: boolean;
  readonly #link: Link;
  readonly #queues = new Map<number, ScriptQueue>();

  constructor(vm: Machine, device: Device, options: DriverOptions) {
    const { offered, name, transport: { kind } } = device;
    const { legacy = kind.endsWith("legacy") } = options;
    // Just the devices with a legacy interface offer ANY_LAYOUT.
    if (legacy ? !("ANY_LAYOUT" in offered) : kind.endsWith("legacy")) {
      throw new InputError(`${name}, on ${kind}, has no ${legacy ? "legacy" : "modern"} interface`);
    }
    this.#vm = vm;
    this.#device = device;
    this.#options = options;
    this.#isLegacy = legacy;
    this.#link = linkTo(vm.bus, device, legacy);
    vm.on("interrupt", ({ device: source, queue, outcome }) => {
      if (source === name && owners.get(device) === this) this.#hear(queue, outcome === "sent");
    });
  }

  get status(): string[] {
    return statusNames(this.#link.readStatus());
  }

  queue(index: number): DriverQueue {
    const queue = this.#queues.get(index);
    if (queue) return queue;
    throw new RangeError(`the driver of ${this.#device.name} has set up no queue ${index}`);
  }

  readConfig(offset: number, size: AccessSize): number {
    return this.#link.config.read(offset, size);
  }

  writeConfig(offset: number, size: AccessSize, value: number): void {
    this.#link.config.write(offset, size, value);
  }

  resetQueue(index: number): void {
    const queue = this.queue(index) as ScriptQueue;
    if (!this.#isLegacy && !this.#device.features.includes("RING_RESET")) {
      throw new InputError("resetQueue needs RING_RESET among the driver's features");
    }
    this.#link.selectQueue(index);
    this.#link.resetQueue();
    queue.close();
    this.#setUpQueue(index);
  }

  reset(): void {
    this.#link.writeStatus(0);
    if (this.#link.readStatus() !== 0) throw new Error(`${this.#device.name} does not reset`);
    for (const queue of this.#queues.values()) queue.close();
    this.#queues.clear();
  }

  start(): void {
    const words = this.#featureWords();
    const link = this.#link;
    const add = (bit: number): void => link.writeStatus(link.readStatus() | bit);
    owners.get(this.#device)?.reset();
    owners.set(this.#device, this);
    this.reset();
    add(STATUS.ACKNOWLEDGE);
    add(STATUS.DRIVER);
    words.forEach((bits, word) => link.writeFeatures(word, bits));
    if (!this.#isLegacy) {
      add(STATUS.FEATURES_OK);
      if (!(link.readStatus() & STATUS.FEATURES_OK)) {
        const why = this.#vm.findings.at(-1)?.message ?? "it gives no reason";
        throw new InputError(`${this.#device.name} refuses the features: ${why}`);
      }
    }
    for (const index of this.#device.queues.keys()) this.#setUpQueue(index);
    add(STATUS.DRIVER_OK);
  }

  #featureWords(): number[] {
    const { name, offered } = this.#device;
    const usable = Object.keys(offered).filter((each) => !this.#isLegacy || offered[each] < 32);
    const isUsual = (each: string): boolean =>
      !(each in FEATURE) || (each === "ANY_LAYOUT" && this.#isLegacy);
    const { features = usable.filter(isUsual), packed } = this.#options;
    const words = [0];
    for (
      const feature of [
        ...features,
        ...packed ? ["RING_PACKED"] : [],
        ...this.#isLegacy ? [] : ["VERSION_1"],
      ]
    ) {
      if (!usable.includes(feature)) {
        throw new InputError(`${name} does not offer ${feature}; it offers ${usable.join(", ")}`);
      }
      words[offered[feature] >> 5] |= 1 << offered[feature];
    }
    return words;
  }

  #setUpQueue(index: number): void {
    const size = this.#link.selectQueue(index);
    if (size === 0) return;
    this.#queues.set(
      index,
      new ScriptQueue(this.#vm, this.#link, index, size, this.#device.features),
    );
  }

  /** It looks at the ring even without an interrupt, as a driver that polls would. */
  #hear(queue: number | undefined, isInterrupted: boolean): void {
    const causes = isInterrupted ? this.#link.acknowledge() : 0;
    if (queue !== undefined) this.#queues.get(queue)?.collect();
    if (!(causes & CAUSE.config)) return;
    if (!this.status.includes("NEEDS_RESET")) return void this.configChanges++;
    const [{ rule, message }] = this.#device.diagnose();
    const reason = new Error(`${this.#device.name} needs a reset: ${rule}: ${message}`);
    for (const each of this.#queues.values()) each.abort(reason);
  }
}
