/** The PCI host bridge: one bus, reached by configuration mechanism 1 or through memory. */

import { InputError } from "../../runtime/errors.ts";
import type { AccessSize, BusHandler, Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { InterruptController } from "../../runtime/roles.ts";
import { saved } from "../../runtime/saved.ts";
import { alignUp } from "../../runtime/size.ts";
import { type Bar, type PciBus, type PciDescription, PciFunction } from "../pci/function.ts";
import type { Message } from "../pci/msix.ts";
import { decodeMessage } from "./apic-message.ts";
import type { IrqLines } from "./irq-lines.ts";
import type { LocalApic } from "./lapic.ts";
import { PCI_CONFIG_WINDOW, PCI_DEVICE_SLOTS, PCI_WINDOW, pciLine, PORT } from "./layout.ts";

const ADDRESS = { enabled: 1 << 31, writable: 0x80ff_fffc, register: 0xfc };
const FUNCTIONS_PER_SLOT = 8;
const WINDOW_BYTES_PER_FUNCTION = 0x1000;

/** It goes by the name of the i440FX, which every PC kernel knows. */
const HOST_BRIDGE: PciDescription = {
  name: "host bridge",
  vendor: 0x8086,
  device: 0x1237,
  revision: 2,
  classCode: 0x06_00_00,
};

function allOnes(size: AccessSize): number {
  return 2 ** (8 * size) - 1;
}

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

  /** Serves configuration space. `locate` gives an offset's bus, slot and function as one number. */
  window(locate: (offset: number) => { target: number; register: number }): BusHandler {
    return {
      read: (offset, size) => {
        const { target, register } = locate(offset);
        return this.#find(target)?.read(register, size) ?? allOnes(size);
      },
      write: (offset, size, value) => {
        const { target, register } = locate(offset);
        this.#find(target)?.write(register, size, value);
      },
    };
  }

  /** A message for anything but the local APIC goes nowhere. */
  #send(message: Message): void {
    const decoded = decodeMessage(message);
    if (!decoded) return;
    this.vm.service<LocalApic>("lapic").receive(decoded.entry, decoded.destination);
    this.vm.service<IrqLines>("irq-lines").changed();
  }

  #find(target: number): PciFunction | undefined {
    return target % FUNCTIONS_PER_SLOT === 0 ? this.slots[target / FUNCTIONS_PER_SLOT] : undefined;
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
    let address = 0;
    vm.bus.mapPorts(PORT.pciAddress, 4, {
      read: (offset, size) => offset === 0 && size === 4 ? address : allOnes(size),
      write(offset: number, size: AccessSize, value: number): void {
        if (offset === 0 && size === 4) address = (value & ADDRESS.writable) >>> 0;
      },
    });
    const throughPorts = host.window((offset) => ({
      target: address & ADDRESS.enabled ? address >> 8 & 0xffff : -1,
      register: (address & ADDRESS.register) + offset,
    }));
    const throughMemory = host.window((offset) => ({
      target: Math.floor(offset / WINDOW_BYTES_PER_FUNCTION),
      register: offset % WINDOW_BYTES_PER_FUNCTION,
    }));
    vm.bus.mapPorts(PORT.pciData, 4, throughPorts);
    vm.bus.mapMemory(PCI_CONFIG_WINDOW.address, PCI_CONFIG_WINDOW.size, throughMemory);
    vm.provide("pci", host);
    return {
      describe: () => ({ functions: host.slots.map((slot) => slot.describe()) }),
      save: () => ({ address, functions: host.slots.map((slot) => slot.save()) }),
      restore(untrusted: unknown): void {
        const functions = saved.list(saved.unchecked, host.slots.length);
        const state = saved.object({ address: saved.u32, functions })(untrusted);
        address = state.address;
        host.slots.forEach((slot, number) => slot.restore(state.functions[number]));
      },
    };
  },
});
