/** The legacy PCI interface (section 4.1.4.10): a few ports, and then the device's configuration. */

import type { AccessSize, BusHandler } from "../../runtime/machine.ts";
import { gather, pack, u16, u32 } from "../bytes.ts";
import type { Bar } from "../pci/function.ts";
import type { VirtioCore } from "./core.ts";
import { MAX_QUEUE_SIZE } from "./protocol.ts";
import { legacyLayout } from "./split-ring.ts";

const REGISTER = {
  driverFeatures: 4,
  queuePage: 8,
  queueSelect: 14,
  queueNotify: 16,
  status: 18,
  isr: 19,
  config: 20,
};
const QUEUE_ALIGNMENT = 4096;

export class LegacyRegisters implements BusHandler {
  #selected = 0;

  constructor(private readonly core: VirtioCore) {}

  bar(): Bar {
    const size = 2 ** Math.ceil(Math.log2(REGISTER.config + this.core.configLength));
    return { space: "port", size, handler: this };
  }

  read(offset: number, size: AccessSize): number {
    const { core } = this;
    if (offset >= REGISTER.config) return core.readConfig(offset - REGISTER.config, size);
    if (offset === REGISTER.isr) return core.takeCauses();
    const setup = core.queues[this.#selected]?.setup;
    const registers = pack(
      u32(core.offeredFeatures(0)),
      u32(core.driverFeatures(0)),
      u32((setup?.descriptorArea ?? 0) / QUEUE_ALIGNMENT),
      u16(setup?.size ?? 0),
      u16(this.#selected),
      u16(0), // queue notify
      core.status,
    );
    return gather(offset, size, (at) => registers[at] ?? 0);
  }

  write(offset: number, _size: AccessSize, value: number): void {
    const { core } = this;
    if (offset === REGISTER.queueNotify) core.notify(value & 0xffff);
    else if (offset === REGISTER.driverFeatures) core.setDriverFeatures(0, value);
    else if (offset === REGISTER.queuePage) this.#placeQueue(value);
    else if (offset === REGISTER.queueSelect) this.#selected = value & 0xffff;
    else if (offset === REGISTER.status) {
      if ((value & 0xff) === 0) this.#selected = 0;
      core.setStatus(value & 0xff);
    }
  }

  /** Page 0 takes the queue away. */
  #placeQueue(page: number): void {
    const queue = this.core.queues[this.#selected];
    queue?.reset();
    if (!queue || page === 0) return;
    this.core.useLegacyRules();
    queue.setup = legacyLayout(page * QUEUE_ALIGNMENT, MAX_QUEUE_SIZE, QUEUE_ALIGNMENT);
    queue.enable();
  }
}
