/**
 * The bus of the last ABI: just enough PCI for virtio 1.0, so that the Guest needs no bus driver of
 * its own. Its `in` and `out` instructions fault, and the Host brings them here. There is no
 * firmware, so the Guest takes each device's address and interrupt as it finds them.
 */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { alignUp, MIB } from "../../runtime/size.ts";
import { ConfigAccess } from "../pci/config-access.ts";
import { type Bar, PciFunction, type PciSlot } from "../pci/function.ts";
import type { DeviceCore, Transport } from "../virtio/transport.ts";
import { busModule, type LguestBus } from "./bus.ts";
import { PciTransport } from "./pci-transport.ts";

const SLOT_COUNT = 32;

/** Linux believes in a bus only if it finds one of these there, and looks at nothing but the class. */
const HOST_BRIDGE = {
  name: "host bridge",
  vendor: 0,
  device: 0,
  revision: 0,
  classCode: 0x06_00_00,
};

class Bus implements LguestBus {
  readonly transports = ["lguest"] as const;
  readonly functions: PciFunction[];
  readonly state: ConfigAccess;
  /** Where the last device's registers end. */
  end: number;

  constructor(private readonly vm: Machine) {
    this.end = vm.memory.size + MIB;
    this.functions = [new PciFunction(vm.bus, this.#slot(0), HOST_BRIDGE)];
    this.state = new ConfigAccess(vm.bus, this.functions);
  }

  /** The board's console comes first, and so gets slot 1, where the Guest's first words go. */
  attach(core: DeviceCore): Transport {
    if (this.functions.length === SLOT_COUNT) {
      throw new InputError(
        `no PCI slot is left for ${core.name}; the board takes ${SLOT_COUNT - 1} devices`,
      );
    }
    const transport = new PciTransport(this.vm, core, this.#slot(this.functions.length));
    this.functions.push(transport.function);
    return transport;
  }

  #slot(number: number): PciSlot {
    const place = ({ size }: Bar): number => {
      this.end = alignUp(this.end, size) + size;
      return this.end - size;
    };
    return { number, place };
  }
}

export function pciBus(): Module {
  return busModule("lguest-pci", (vm) => new Bus(vm));
}
