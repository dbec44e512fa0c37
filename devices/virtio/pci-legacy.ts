/** The legacy PCI interface (section 4.1.4.10): a few ports, and then the device's configuration. */

import type { AccessSize, BusHandler } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import type { Bar } from "../pci/function.ts";
import type { Vectors } from "./pci-vectors.ts";
import { LEGACY_PAGE_SIZE } from "./protocol.ts";
import { QueueSelector, RegisterTable } from "./registers.ts";
import type { DeviceCore } from "./transport.ts";

export const LEGACY = {
  offeredFeatures: 0,
  driverFeatures: 4,
  queuePage: 8,
  queueSize: 12,
  queueSelect: 14,
  queueNotify: 16,
  status: 18,
  isr: 19,
  /** While MSI-X is on, the two vectors come here and the configuration moves up. */
  config: 20,
  configVector: 20,
  queueVector: 22,
  configAfterVectors: 24,
} as const;

export class LegacyRegisters implements BusHandler {
  readonly bar: Bar;
  readonly #selector: QueueSelector;
  readonly #table: RegisterTable;

  constructor(
    private readonly core: DeviceCore,
    vectors: Vectors,
    readIsr: () => number,
    private readonly usesMsix: () => boolean,
  ) {
    const size = 2 ** Math.ceil(Math.log2(LEGACY.configAfterVectors + core.configLength));
    const selector = this.#selector = new QueueSelector(core);
    this.bar = { space: "port", size, handler: this };
    this.#table = new RegisterTable(core, "the legacy registers", [
      {
        name: "Device Features",
        offset: LEGACY.offeredFeatures,
        size: 4,
        read: () => core.offeredFeatures(0),
      },
      {
        name: "Driver Features",
        offset: LEGACY.driverFeatures,
        size: 4,
        read: () => core.driverFeatures(0),
        write: (bits) => core.setDriverFeatures(0, bits),
      },
      {
        name: "Queue Address",
        offset: LEGACY.queuePage,
        size: 4,
        read: () => selector.readPage(LEGACY_PAGE_SIZE),
        write: (page) => selector.place(page * LEGACY_PAGE_SIZE, LEGACY_PAGE_SIZE),
      },
      {
        name: "Queue Size",
        offset: LEGACY.queueSize,
        size: 2,
        read: () => selector.discover()?.setup.size ?? 0,
      },
      {
        name: "Queue Select",
        offset: LEGACY.queueSelect,
        size: 2,
        read: () => selector.index,
        write: (index) => selector.index = index,
      },
      {
        name: "Queue Notify",
        offset: LEGACY.queueNotify,
        size: 2,
        read: () => 0,
        write: (index) => core.notify(index),
      },
      {
        name: "Device Status",
        offset: LEGACY.status,
        size: 1,
        read: () => core.readStatus(),
        write: (status) => core.setStatus(status),
      },
      { name: "ISR Status", offset: LEGACY.isr, size: 1, read: readIsr },
      ...vectors.registers(LEGACY.configVector, LEGACY.queueVector, selector),
    ]);
  }

  read(offset: number, size: AccessSize): number {
    const inConfig = offset - this.#configOffset();
    // A shared interrupt's handler and a reset read these, whichever kind of driver comes next.
    if (offset !== LEGACY.isr && offset !== LEGACY.status) this.core.useLegacyRules();
    return inConfig < 0 ? this.#table.read(offset, size) : this.core.readConfig(inConfig, size);
  }

  write(offset: number, size: AccessSize, value: number): void {
    const inConfig = offset - this.#configOffset();
    this.core.useLegacyRules();
    if (inConfig < 0) this.#table.write(offset, size, value);
    else this.core.writeConfig(inConfig, size, value);
  }

  reset(): void {
    this.#selector.index = 0;
  }

  save(): unknown {
    return this.#selector.index;
  }

  restore(untrusted: unknown): void {
    this.#selector.index = saved.u16(untrusted);
  }

  #configOffset(): number {
    return this.usesMsix() ? LEGACY.configAfterVectors : LEGACY.config;
  }
}
