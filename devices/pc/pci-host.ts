/** The PCI host bridge: one bus, reached by configuration mechanism 1 or through memory. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { InterruptController } from "../../runtime/roles.ts";
import { alignUp } from "../../runtime/size.ts";
import { ConfigAccess } from "../pci/config-access.ts";
import { type Bar, type PciBus, type PciDescription, PciFunction } from "../pci/function.ts";
import type { Message } from "../pci/msix.ts";
import { decodeMessage } from "./apic-message.ts";
import { maskOf } from "./interrupt-tracer.ts";
import type { IrqLines } from "./irq-lines.ts";
import type { LocalApic } from "./lapic.ts";
import { PCI_CONFIG_WINDOW, PCI_DEVICE_SLOTS, PCI_WINDOW, pciLine } from "./layout.ts";

/** It goes by the name of the i440FX, which every PC kernel knows. */
const HOST_BRIDGE: PciDescription = {
  name: "host bridge",
  vendor: 0x8086,
  device: 0x1237,
  revision: 2,
  classCode: 0x06_00_00,
};

class PciHost implements PciBus {
  readonly slots: PciFunction[];
  readonly #free: Record<Bar["space"], number> = {
    port: PCI_WINDOW.port.start,
    memory: PCI_WINDOW.memory.start,
  };

  constructor(private readonly vm: Machine) {
    const slot = { number: 0, place: (bar: Bar) => this.#place(bar) };
    this.slots = [new PciFunction(vm.bus, slot, HOST_BRIDGE)];
  }

  attach(description: PciDescription): PciFunction {
    const number = this.slots.length;
    if (!PCI_DEVICE_SLOTS.includes(number)) {
      throw new InputError(
        `no PCI slot is left for ${description.name}; the board takes ${number - 1} devices`,
      );
    }
    const irq = pciLine(number);
    const line = this.vm.service<InterruptController>("interrupts").connect(irq);
    const slot = {
      number,
      interrupt: { irq, line },
      send: (message: Message) => this.#send(message),
      place: (bar: Bar) => this.#place(bar),
    };
    return this.slots[number] = new PciFunction(this.vm.bus, slot, description);
  }

  /**
   * A driver that uses MSI-X leaves its device's line masked, where an injection would wait for
   * ever. So it goes to the vectors instead, but for the first of several: the configuration's.
   */
  injectAsMessages(line: number): boolean {
    if (!maskOf(this.vm, line)) return false;
    let isSent = false;
    for (const { msix, slot } of this.slots) {
      if (!msix?.isEnabled || slot.interrupt?.irq !== line) continue;
      const open = Array.from({ length: msix.vectors }, (_, vector) => vector)
        .filter((vector) => !msix.maskOf(vector));
      for (const vector of open.length > 1 ? open.slice(1) : open) msix.signal(vector);
      isSent ||= open.length > 0;
    }
    return isSent;
  }

  /** A message for anything but the local APIC goes nowhere. */
  #send(message: Message): void {
    const decoded = decodeMessage(message);
    if (!decoded) return;
    this.vm.service<LocalApic>("lapic").receive(decoded.entry, decoded.destination);
    this.vm.service<IrqLines>("irq-lines").changed();
  }

  #place({ space, size }: Bar): number {
    const address = alignUp(this.#free[space], size);
    if (address + size > PCI_WINDOW[space].end) {
      throw new InputError(`the PCI bus has no room for ${size} more bytes of ${space} space`);
    }
    this.#free[space] = address + size;
    return address;
  }
}

export const pciHost: Module = defineModule({
  name: "pci",
  provides: ["pci"],
  needs: ["interrupts", "lapic", "irq-lines"],
  setup(vm: Machine): ModuleInstance {
    const host = new PciHost(vm);
    const access = new ConfigAccess(vm.bus, host.slots);
    vm.bus.mapMemory(PCI_CONFIG_WINDOW.address, PCI_CONFIG_WINDOW.size, access.memoryWindow);
    vm.service<IrqLines>("irq-lines").divert = (line) => host.injectAsMessages(line);
    vm.provide("pci", host);
    return access;
  },
});
