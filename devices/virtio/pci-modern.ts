/** The PCI interface of virtio 1 (section 4.1.4): regions of one BAR, named by capabilities. */

import { viewOf } from "../../runtime/bytes.ts";
import type { AccessSize, BusHandler } from "../../runtime/machine.ts";
import { gather, pack, scatter, u16, u32, u64, zeros } from "../bytes.ts";
import type { Bar, Capability } from "../pci/function.ts";
import type { VirtioCore } from "./core.ts";

export const MODERN_BAR = 4;

const VENDOR_CAPABILITY = 0x09;
const CAPABILITY_SIZE = 16;
const TYPE = { common: 1, notify: 2, isr: 3, device: 4, window: 5 };
/** The regions, in the order in which they lie in the BAR, a page each. */
const REGIONS = [TYPE.common, TYPE.isr, TYPE.device, TYPE.notify];
const REGION_SIZE = 0x1000;
const NOTIFY_STRIDE = 4;
const NO_VECTOR = 0xffff;

const COMMON = {
  offeredSelect: 0,
  driverSelect: 8,
  driverFeatures: 12,
  status: 20,
  queueSelect: 22,
  queueSize: 24,
  queueEnable: 28,
  queueAreas: 32,
  size: 56,
};
const AREAS = ["descriptorArea", "driverArea", "deviceArea"] as const;

/** The fields of the window capability, counted from its `bar`. */
const WINDOW = { from: 4, bar: 0, offset: 4, length: 8, data: 12, size: 16 };

export class ModernRegisters implements BusHandler {
  #offeredSelect = 0;
  #driverSelect = 0;
  #queueSelect = 0;

  constructor(private readonly core: VirtioCore) {}

  bar(): Bar {
    return { space: "memory", size: REGIONS.length * REGION_SIZE, handler: this };
  }

  capabilities(): Capability[] {
    const { configLength, queues } = this.core;
    const region = (type: number, length: number, more?: Uint8Array): Capability =>
      capability(type, MODERN_BAR, REGIONS.indexOf(type) * REGION_SIZE, length, more);
    return [
      region(TYPE.common, COMMON.size),
      region(TYPE.notify, queues.length * NOTIFY_STRIDE, u32(NOTIFY_STRIDE)),
      region(TYPE.isr, 1),
      ...configLength > 0 ? [region(TYPE.device, configLength)] : [],
      {
        ...capability(TYPE.window, 0, 0, 0, zeros(4)),
        registers: { from: WINDOW.from, handler: configWindow(this) },
      },
    ];
  }

  read(address: number, size: AccessSize): number {
    const offset = address % REGION_SIZE;
    switch (REGIONS[Math.floor(address / REGION_SIZE)]) {
      case TYPE.common: {
        const registers = this.#common();
        return gather(offset, size, (at) => registers[at] ?? 0);
      }
      case TYPE.isr:
        return offset === 0 ? this.core.takeCauses() : 0;
      case TYPE.device:
        return this.core.readConfig(offset, size);
      default:
        return 0;
    }
  }

  write(address: number, _size: AccessSize, value: number): void {
    const region = REGIONS[Math.floor(address / REGION_SIZE)];
    const offset = address % REGION_SIZE;
    if (region === TYPE.notify) this.core.notify(Math.floor(offset / NOTIFY_STRIDE));
    else if (region === TYPE.common) this.#writeCommon(offset, value);
  }

  #common(): Uint8Array {
    const { core } = this;
    const queue = core.queues[this.#queueSelect];
    return pack(
      u32(this.#offeredSelect),
      u32(core.offeredFeatures(this.#offeredSelect)),
      u32(this.#driverSelect),
      u32(core.driverFeatures(this.#driverSelect)),
      u16(NO_VECTOR),
      u16(core.queues.length),
      core.status,
      0, // configuration generation
      u16(this.#queueSelect),
      u16(queue?.setup.size ?? 0),
      u16(NO_VECTOR),
      u16(queue?.isEnabled ? 1 : 0),
      u16(queue?.index ?? 0), // notification offset
      ...AREAS.map((area) => u64(queue?.setup[area] ?? 0)),
    );
  }

  #writeCommon(offset: number, value: number): void {
    if (offset === COMMON.offeredSelect) this.#offeredSelect = value;
    else if (offset === COMMON.driverSelect) this.#driverSelect = value;
    else if (offset === COMMON.driverFeatures) {
      this.core.setDriverFeatures(this.#driverSelect, value);
    } else if (offset === COMMON.queueSelect) this.#queueSelect = value & 0xffff;
    else if (offset === COMMON.status) this.#setStatus(value & 0xff);
    else this.#setUpQueue(offset, value);
  }

  #setStatus(status: number): void {
    if (status === 0) this.#offeredSelect = this.#driverSelect = this.#queueSelect = 0;
    this.core.setStatus(status);
  }

  #setUpQueue(offset: number, value: number): void {
    const queue = this.core.queues[this.#queueSelect];
    if (!queue || queue.isEnabled) return;
    const area = AREAS[(offset - COMMON.queueAreas) >> 3];
    if (offset === COMMON.queueSize) queue.setup.size = value & 0xffff;
    else if (offset === COMMON.queueEnable && value & 1) queue.enable();
    else if (area && offset % 4 === 0) {
      const low = queue.setup[area] % 2 ** 32;
      queue.setup[area] = offset % 8 ? value * 2 ** 32 + low : queue.setup[area] - low + value;
    }
  }
}

function capability(
  type: number,
  bar: number,
  offset: number,
  length: number,
  more: Uint8Array = zeros(0),
): Capability {
  const body = pack(CAPABILITY_SIZE + more.length, type, u32(bar), u32(offset), u32(length), more);
  return { id: VENDOR_CAPABILITY, body };
}

/** Lets a driver that cannot map the BAR reach it through configuration space (section 4.1.4.9). */
function configWindow(bar: BusHandler): BusHandler {
  const fields = zeros(WINDOW.size);
  const view = viewOf(fields);
  const target = (offset: number): [address: number, size: AccessSize] | undefined => {
    const size = view.getUint32(WINDOW.length, true);
    if (offset !== WINDOW.data || fields[WINDOW.bar] !== MODERN_BAR) return undefined;
    if (size !== 1 && size !== 2 && size !== 4) return undefined;
    return [view.getUint32(WINDOW.offset, true), size];
  };
  const load = (offset: number, size: AccessSize): number =>
    gather(offset, size, (at) => fields[at] ?? 0);
  const store = (offset: number, size: AccessSize, value: number): void =>
    scatter(offset, size, value, (at, byte) => fields[at] = byte);
  return {
    read(offset: number, size: AccessSize): number {
      const access = target(offset);
      if (access) store(WINDOW.data, access[1], bar.read(...access));
      return load(offset, size);
    },
    write(offset: number, size: AccessSize, value: number): void {
      store(offset, size, value);
      const access = target(offset);
      if (access) bar.write(...access, load(WINDOW.data, access[1]));
    },
  };
}
