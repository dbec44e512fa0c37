/** The PCI interface of virtio 1 (section 4.1.4): regions of one BAR, named by capabilities. */

import { hex } from "../../runtime/format.ts";
import type { AccessSize, BusHandler } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { u32 } from "../bytes.ts";
import type { Bar, Capability } from "../pci/function.ts";
import { CAPABILITY_TYPE as TYPE, ConfigWindow, regionCapability } from "./pci-capabilities.ts";
import { COMMON, CommonConfig } from "./pci-common.ts";
import type { Vectors } from "./pci-vectors.ts";
import { type Register, RegisterTable } from "./registers.ts";
import type { DeviceCore } from "./transport.ts";

export const MODERN_BAR = 4;

/** The regions, in the order in which they lie in the BAR, a page each. */
const REGIONS: readonly number[] = [TYPE.common, TYPE.isr, TYPE.device, TYPE.notify];
const REGION_SIZE = 0x1000;
const BAR_SIZE = REGIONS.length * REGION_SIZE;
const NOTIFY_STRIDE = 4;

export class ModernRegisters implements BusHandler {
  readonly bar: Bar = { space: "memory", size: BAR_SIZE, handler: this };
  readonly #common: CommonConfig;
  readonly #window: ConfigWindow;
  /** In the order of `REGIONS`. */
  readonly #regions: readonly BusHandler[];

  constructor(private readonly core: DeviceCore, vectors: Vectors, readIsr: () => number) {
    const doorbells = core.queues.map((_, queue): Register => ({
      name: `the notification address of queue ${queue}`,
      offset: queue * NOTIFY_STRIDE,
      size: 2,
      write: (value) => {
        const what = `${value} was written to the notification address of queue ${queue}`;
        if (value !== queue) core.breach("notify-value", what, queue);
        // A driver that ignores queue_notify_off still says which queue it means.
        core.notify(queue === 0 ? value : queue);
      },
    }));
    const notifications = new RegisterTable(core, "the notification structure", doorbells);
    this.#common = new CommonConfig(core, vectors);
    this.#window = new ConfigWindow(core, MODERN_BAR, this, BAR_SIZE);
    this.#regions = [
      this.#common,
      new RegisterTable(core, "the ISR", [{ name: "the ISR", offset: 0, size: 1, read: readIsr }]),
      { read: core.readConfig.bind(core), write: core.writeConfig.bind(core) },
      {
        read: (offset, size) => notifications.read(offset, size),
        write(offset: number, size: AccessSize, value: number): void {
          if (offset < doorbells.length * NOTIFY_STRIDE) notifications.write(offset, size, value);
          else core.breach("no-such-queue", `queue ${value} was notified, at ${hex(offset)}`);
        },
      },
    ];
  }

  capabilities(): Capability[] {
    const { core } = this;
    const region = (type: number, length: number, more?: Uint8Array): Capability => ({
      ...regionCapability(type, MODERN_BAR, REGIONS.indexOf(type) * REGION_SIZE, length, more),
      onWrite: () => core.breach("capability-write", `the capability of type ${type} was written`),
    });
    return [
      region(TYPE.common, COMMON.size),
      region(TYPE.notify, core.queues.length * NOTIFY_STRIDE, u32(NOTIFY_STRIDE)),
      region(TYPE.isr, 1),
      ...core.configLength > 0 ? [region(TYPE.device, core.configLength)] : [],
      this.#window.capability,
    ];
  }

  read(address: number, size: AccessSize): number {
    return this.#regions[Math.floor(address / REGION_SIZE)].read(address % REGION_SIZE, size);
  }

  write(address: number, size: AccessSize, value: number): void {
    this.#regions[Math.floor(address / REGION_SIZE)].write(address % REGION_SIZE, size, value);
  }

  reset(): void {
    this.#common.reset();
  }

  save(): unknown {
    return { common: this.#common.save(), window: this.#window.save() };
  }

  restore(untrusted: unknown): void {
    const { common, window } = saved.dictionary(untrusted);
    this.#common.restore(common);
    this.#window.restore(window);
  }
}
