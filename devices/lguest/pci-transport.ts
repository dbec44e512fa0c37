/** One device on the last ABI's bus: virtio 1.0 over PCI, with everything packed in one small BAR. */

import type { AccessSize, BusHandler, Machine } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { u32 } from "../bytes.ts";
import { type Capability, PciFunction, type PciSlot } from "../pci/function.ts";
import type { Problem } from "../virtio/definition.ts";
import { CAPABILITY_TYPE, ConfigWindow, regionCapability } from "../virtio/pci-capabilities.ts";
import { COMMON, CommonConfig } from "../virtio/pci-common.ts";
import { VIRTIO_VENDOR } from "../virtio/protocol.ts";
import { RegisterTable } from "../virtio/registers.ts";
import type { DeviceCore, Transport } from "../virtio/transport.ts";
import { heldUp, type HostInterrupts } from "./held-up.ts";

/** Offsets in the BAR, after the common configuration as virtio 1.0 had it. */
const NOTIFY = 56, ISR = 58, DEVICE_CONFIG = 60;

const FIRST_DEVICE = 0x1040, SUBSYSTEM = 0x40;
const INTERRUPT_LINE = 0x3c;
/** By virtio device ID: net, block and console. */
const CLASSES: Record<number, number> = { 1: 0x02_00_00, 2: 0x01_80_00, 3: 0x07_00_00 };
const OTHER_CLASS = 0xff_00_00;

export class PciTransport implements Transport, BusHandler {
  readonly kind = "lguest";
  readonly serves = "modern";
  readonly features = ["VERSION_1", "INDIRECT_DESC"];
  readonly slot: number;
  readonly irq: number;
  readonly base: number;
  readonly function: PciFunction;
  readonly #interrupts: HostInterrupts;
  readonly #common: CommonConfig;
  readonly #signals: RegisterTable;
  readonly #window: ConfigWindow;

  constructor(vm: Machine, private readonly core: DeviceCore, slot: PciSlot) {
    // Slot 0 is the host bridge's and line 0 the timer's, so one number serves for both.
    this.slot = this.irq = slot.number;
    this.#interrupts = vm.service("interrupts");
    this.#common = new CommonConfig(core);
    this.#signals = new RegisterTable(core, "the BAR", [
      { name: "the notification address", offset: NOTIFY, size: 2, write: (n) => core.notify(n) },
      { name: "the ISR", offset: ISR, size: 1, read: () => core.takeCauses() },
    ]);
    const size = 2 ** Math.ceil(Math.log2(DEVICE_CONFIG + core.configLength));
    const bar = { space: "memory", size, handler: this } as const;
    this.#window = new ConfigWindow(core, 0, this, size);
    this.base = slot.place(bar);
    this.function = new PciFunction(vm.bus, { ...slot, place: () => this.base }, {
      name: core.name,
      vendor: VIRTIO_VENDOR,
      device: FIRST_DEVICE + core.id,
      revision: 1,
      classCode: CLASSES[core.id] ?? OTHER_CLASS,
      subsystem: SUBSYSTEM,
      bars: [bar],
      capabilities: this.#capabilities(),
    });
    // There are no pins to route. The Guest reads its interrupt's number here, and that is all.
    this.function.write(INTERRUPT_LINE, 1, this.irq);
    // The Launcher ignored the command register, and answered at the first address for good.
    vm.bus.mapMemory(this.base, size, this);
  }

  #capabilities(): Capability[] {
    const { common, notify, isr, device } = CAPABILITY_TYPE;
    const { configLength } = this.core;
    return [
      regionCapability(common, 0, 0, NOTIFY),
      regionCapability(notify, 0, NOTIFY, 2, u32(0)),
      regionCapability(isr, 0, ISR, 1),
      ...configLength > 0 ? [regionCapability(device, 0, DEVICE_CONFIG, configLength)] : [],
      this.#window.capability,
    ];
  }

  read(offset: number, size: AccessSize): number {
    if (offset >= DEVICE_CONFIG) return this.core.readConfig(offset - DEVICE_CONFIG, size);
    if (offset >= NOTIFY) return this.#signals.read(offset, size);
    const value = this.#common.read(offset, size);
    // All queues share one notification address.
    return offset === COMMON.notifyOffset ? 0 : value;
  }

  write(offset: number, size: AccessSize, value: number): void {
    if (offset >= DEVICE_CONFIG) this.core.writeConfig(offset - DEVICE_CONFIG, size, value);
    else (offset >= NOTIFY ? this.#signals : this.#common).write(offset, size, value);
  }

  mayReachMemory(): boolean {
    return true;
  }

  /** The Host's interrupts are edges, so each one is raised whether or not the ISR has been read. */
  interrupt(queue: number | undefined): void {
    this.core.addCause(queue);
    this.#interrupts.inject(this.irq);
  }

  reset(queue?: number): void {
    if (queue === undefined) this.#common.reset();
  }

  diagnose(): Problem[] {
    return heldUp(this.#interrupts, this.irq);
  }

  save(): unknown {
    return { common: this.#common.save(), window: this.#window.save() };
  }

  restore(state: unknown): void {
    const { common, window } = saved.dictionary(state);
    this.#common.restore(common);
    this.#window.restore(window);
  }
}
