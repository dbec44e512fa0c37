/** How virtio devices are attached to the `pc` board: in PCI slots, or at addresses of their own. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { InterruptController } from "../../runtime/roles.ts";
import type { Acpi } from "../pc/firmware/firmware.ts";
import { interruptTracer } from "../pc/interrupt-tracer.ts";
import { pciLine, VIRTIO_MMIO } from "../pc/layout.ts";
import type { PciBus } from "../pci/function.ts";
import type { TransportKind } from "./definition.ts";
import { MmioTransport } from "./mmio.ts";
import { PciTransport } from "./pci.ts";
import type { DeviceCore, Transport, VirtioBoard } from "./transport.ts";

/** The ACPI ID by which Linux knows a virtio MMIO device. */
const MMIO_ACPI_ID = "LNRO0005";

export const pcVirtio: Module = defineModule({
  name: "virtio-transports",
  provides: ["virtio"],
  needs: ["pci", "interrupts", "acpi"],
  setup(vm: Machine): ModuleInstance {
    const wiring = interruptTracer(vm);
    let mmioCount = 0;

    function attachMmio(core: DeviceCore, kind: MmioTransport["kind"]): Transport {
      const { address, size, count } = VIRTIO_MMIO;
      if (mmioCount === count) {
        throw new InputError(`no place is left for ${core.name}; the board takes ${count} on MMIO`);
      }
      const base = address + size * mmioCount++;
      // They share PCI's lines, and begin with the one that PCI devices come to last.
      const irq = pciLine(count + 2 - mmioCount);
      const line = vm.service<InterruptController>("interrupts").connect(irq);
      const transport = new MmioTransport({ base, irq, line, wiring }, core, kind);
      vm.bus.mapMemory(base, size, transport);
      vm.service<Acpi>("acpi").addDevice({ id: MMIO_ACPI_ID, address: base, size, irq });
      return transport;
    }

    const board: VirtioBoard = {
      transports: ["pci", "pci-modern", "pci-legacy", "mmio", "mmio-legacy"],
      attach(core: DeviceCore, kind: TransportKind): Transport {
        if (kind === "mmio" || kind === "mmio-legacy") return attachMmio(core, kind);
        return new PciTransport(vm.service<PciBus>("pci"), wiring, core, kind);
      },
    };
    vm.provide("virtio", board);
    return { describe: () => ({ transports: board.transports, mmioDevices: mmioCount }) };
  },
});
