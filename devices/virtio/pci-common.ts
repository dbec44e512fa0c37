/** The common configuration structure of virtio 1 over PCI (section 4.1.4.3). */

import type { AccessSize, BusHandler } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { Vectors } from "./pci-vectors.ts";
import { STATUS } from "./protocol.ts";
import { QueueSelector, type Register, RegisterTable } from "./registers.ts";
import type { DeviceCore } from "./transport.ts";

export const COMMON = {
  offeredSelect: 0,
  offeredFeatures: 4,
  driverSelect: 8,
  driverFeatures: 12,
  configVector: 16,
  queueCount: 18,
  status: 20,
  generation: 21,
  queueSelect: 22,
  queueSize: 24,
  queueVector: 26,
  queueEnable: 28,
  notifyOffset: 30,
  queueAreas: [32, 40, 48],
  notifyData: 56,
  queueReset: 58,
  size: 60,
} as const;

const STATE = saved.object({
  offeredSelect: saved.u32,
  driverSelect: saved.u32,
  queueSelect: saved.u16,
  unconfirmedQueue: saved.optional(saved.u16),
  isResetUnread: saved.flag,
});

export class CommonConfig implements BusHandler {
  #offeredSelect = 0;
  #driverSelect = 0;
  #isResetUnread = false;
  readonly #selector: QueueSelector;
  readonly #table: RegisterTable;

  /** By default it has no MSI-X. */
  constructor(private readonly core: DeviceCore, vectors: Vectors = new Vectors(core, 0)) {
    const selector = this.#selector = new QueueSelector(core);
    const register = (
      name: string,
      offset: number,
      size: AccessSize,
      read: () => number,
      write?: (value: number) => void,
    ): Register => ({ name, offset, size, read, write });
    this.#table = new RegisterTable(core, "the common configuration", [
      register(
        "device_feature_select",
        COMMON.offeredSelect,
        4,
        () => this.#offeredSelect,
        (word) => this.#offeredSelect = word,
      ),
      register(
        "device_feature",
        COMMON.offeredFeatures,
        4,
        () => core.offeredFeatures(this.#offeredSelect),
      ),
      register(
        "driver_feature_select",
        COMMON.driverSelect,
        4,
        () => this.#driverSelect,
        (word) => this.#driverSelect = word,
      ),
      register(
        "driver_feature",
        COMMON.driverFeatures,
        4,
        () => core.driverFeatures(this.#driverSelect),
        (bits) => core.setDriverFeatures(this.#driverSelect, bits),
      ),
      ...vectors.registers(COMMON.configVector, COMMON.queueVector, selector),
      register("num_queues", COMMON.queueCount, 2, () => core.queues.length),
      register(
        "device_status",
        COMMON.status,
        1,
        () => this.#readStatus(),
        (status) => this.#setStatus(status),
      ),
      register("config_generation", COMMON.generation, 1, () => core.readGeneration() % 256),
      register(
        "queue_select",
        COMMON.queueSelect,
        2,
        () => selector.index,
        (index) => selector.index = index,
      ),
      register(
        "queue_size",
        COMMON.queueSize,
        2,
        () => selector.discover()?.setup.size ?? 0,
        (size) => selector.target()?.configure({ size }),
      ),
      register(
        "queue_enable",
        COMMON.queueEnable,
        2,
        () => selector.readEnabled(),
        (value) => selector.enable("queue_enable", value),
      ),
      register(
        "queue_notify_off",
        COMMON.notifyOffset,
        2,
        () => selector.discover() ? selector.index : 0,
      ),
      ...selector.addressRegisters(
        ["queue_desc", "queue_driver", "queue_device"],
        COMMON.queueAreas,
      ),
      register("queue_notify_data", COMMON.notifyData, 2, () => selector.index),
      selector.resetRegister("queue_reset", COMMON.queueReset, 2),
    ]);
  }

  read(offset: number, size: AccessSize): number {
    return this.#table.read(offset, size);
  }

  write(offset: number, size: AccessSize, value: number): void {
    this.#table.write(offset, size, value);
  }

  reset(): void {
    this.#offeredSelect = this.#driverSelect = this.#selector.index = 0;
    this.#selector.unconfirmed = undefined;
  }

  save(): unknown {
    return {
      offeredSelect: this.#offeredSelect,
      driverSelect: this.#driverSelect,
      queueSelect: this.#selector.index,
      unconfirmedQueue: this.#selector.unconfirmed,
      isResetUnread: this.#isResetUnread,
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.#offeredSelect = state.offeredSelect;
    this.#driverSelect = state.driverSelect;
    this.#selector.index = state.queueSelect;
    this.#selector.unconfirmed = state.unconfirmedQueue;
    this.#isResetUnread = state.isResetUnread;
  }

  #readStatus(): number {
    this.#isResetUnread = false;
    return this.core.readStatus();
  }

  #setStatus(status: number): void {
    if (this.#isResetUnread && status & STATUS.ACKNOWLEDGE) {
      this.core.breach("reset-not-read", "ACKNOWLEDGE was set straight after a reset");
    }
    this.#isResetUnread = status === 0;
    this.core.setStatus(status);
  }
}
