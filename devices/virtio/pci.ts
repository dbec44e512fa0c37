/** Virtio over PCI (section 4.1), with INTx: the legacy interface, the modern one, or both. */

import { InputError } from "../../runtime/errors.ts";
import type { Bar, PciBus } from "../pci/function.ts";
import type { Transport, VirtioCore } from "./core.ts";
import type { TransportKind } from "./definition.ts";
import { LegacyRegisters } from "./pci-legacy.ts";
import { MODERN_BAR, ModernRegisters } from "./pci-modern.ts";
import type { Problem } from "./rules.ts";

const VENDOR = 0x1af4;
const FIRST_MODERN_DEVICE = 0x1040;
const MODERN_SUBSYSTEM = 0x40;
const OTHER_CLASS = 0x00_ff_00;

/** The virtio device IDs that are older than virtio 1, with their PCI device IDs and classes. */
const LEGACY: Record<number, { device: number; classCode?: number } | undefined> = {
  1: { device: 0x1000, classCode: 0x02_00_00 }, // network
  2: { device: 0x1001, classCode: 0x01_00_00 }, // block
  3: { device: 0x1003, classCode: 0x07_80_00 }, // console
  4: { device: 0x1005 }, // entropy
  5: { device: 0x1002 }, // balloon
  8: { device: 0x1004, classCode: 0x01_00_00 }, // SCSI
  9: { device: 0x1009 }, // 9P
};

export function attachToPci(bus: PciBus, core: VirtioCore, kind: TransportKind): Transport {
  const legacy = kind === "pci-modern" ? undefined : LEGACY[core.id];
  if (kind === "pci-legacy" && !legacy) {
    throw new InputError(`${core.name}: device ID ${core.id} has no legacy form; use pci-modern`);
  }
  const modern = kind === "pci-legacy" ? undefined : new ModernRegisters(core);
  const bars: (Bar | undefined)[] = [legacy && new LegacyRegisters(core).bar()];
  bars[MODERN_BAR] = modern?.bar();
  const pci = bus.attach({
    name: core.name,
    vendor: VENDOR,
    device: legacy?.device ?? FIRST_MODERN_DEVICE + core.id,
    revision: legacy ? 0 : 1,
    classCode: LEGACY[core.id]?.classCode ?? OTHER_CLASS,
    subsystemVendor: VENDOR,
    subsystem: legacy ? core.id : MODERN_SUBSYSTEM,
    bars,
    capabilities: modern?.capabilities(),
    onBusMaster: () => core.serve(),
  });
  return {
    kind,
    irq: pci.slot.interrupt!.irq,
    hasLegacy: legacy !== undefined,
    mayReachMemory: () => pci.isBusMaster,
    setInterrupt: (high) => pci.setInterrupt(high),
    diagnose(): Problem[] {
      const problem = (rule: string, what: string): Problem[] => [
        { rule, message: `the PCI command register has ${what}` },
      ];
      return [
        ...pci.isBusMaster ? [] : problem("bus-master-off", "bus mastering off; set bit 2"),
        ...pci.isInterruptDisabled ? problem("intx-disabled", "INTx disabled; clear bit 10") : [],
      ];
    },
  };
}
