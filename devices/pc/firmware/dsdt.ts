/** The ACPI namespace: the board's devices, its PCI routing, and how to switch it off. */

import { pack } from "../../bytes.ts";
import {
  IRQ,
  LOCAL_APIC,
  PCI_CONFIG_WINDOW,
  PCI_DEVICE_SLOTS,
  PCI_WINDOW,
  pciLine,
  PORT,
  SLEEP_TYPE_OFF,
} from "../layout.ts";
import * as aml from "./aml.ts";

const ANY_FUNCTION = 0xffff;
const INTA = 0;
const NO_LINK_DEVICE = 0;

function identity(id: string, ...resources: Uint8Array[]): Uint8Array {
  return pack(aml.name("_HID", aml.eisaId(id)), aml.name("_CRS", aml.resources(...resources)));
}

function integers(...values: number[]): Uint8Array {
  return aml.list(...values.map(aml.integer));
}

function pciRoot(): Uint8Array {
  const routes = PCI_DEVICE_SLOTS.map((slot) =>
    integers(slot << 16 | ANY_FUNCTION, INTA, NO_LINK_DEVICE, pciLine(slot))
  );
  return aml.device(
    "PCI0",
    identity(
      "PNP0A03",
      aml.bridgeWindow("bus", 0, 1),
      aml.ports(PORT.pciAddress, 8),
      aml.bridgeWindow("port", 0, PORT.pciAddress),
      aml.bridgeWindow("port", PORT.pciAddress + 8, PCI_WINDOW.port.end),
      aml.bridgeWindow("memory", PCI_WINDOW.memory.start, PCI_WINDOW.memory.end),
    ),
    aml.name("_UID", aml.integer(0)),
    aml.name("_PRT", aml.list(...routes)),
  );
}

/** A device that no bus would reveal. */
export interface PlatformDevice {
  /** Its hardware ID. */
  readonly id: string;
  readonly address: number;
  readonly size: number;
  /** One of PCI's lines. */
  readonly irq: number;
}

function platformDevice({ id, address, size, irq }: PlatformDevice, index: number): Uint8Array {
  return aml.device(
    `P${String(index).padStart(3, "0")}`,
    aml.name("_HID", aml.text(id)),
    aml.name("_UID", aml.integer(index)),
    aml.name("_CRS", aml.resources(aml.memory(address, size), aml.sharedIrq(irq))),
  );
}

export function dsdtBody(devices: readonly PlatformDevice[]): Uint8Array {
  const keyboardPorts = pack(aml.ports(PORT.keyboardData, 1), aml.ports(PORT.keyboardCommand, 1));
  const configWindow = aml.memory(PCI_CONFIG_WINDOW.address, PCI_CONFIG_WINDOW.size);
  return pack(
    aml.name("_S5", integers(SLEEP_TYPE_OFF, SLEEP_TYPE_OFF, 0, 0)),
    aml.scope(
      "_SB",
      aml.device(
        "CPU0",
        aml.name("_HID", aml.text("ACPI0007")),
        aml.name("_UID", aml.integer(LOCAL_APIC.id)),
      ),
      pciRoot(),
      aml.device("RSVD", identity("PNP0C02", configWindow)),
      aml.device("COM1", identity("PNP0501", aml.ports(PORT.serial, 8), aml.irq(IRQ.serial))),
      aml.device("RTC", identity("PNP0B00", aml.ports(PORT.rtc, 2), aml.irq(IRQ.rtc))),
      aml.device("KBD", identity("PNP0303", keyboardPorts, aml.irq(IRQ.keyboard))),
      aml.device("MOU", identity("PNP0F13", aml.irq(IRQ.mouse))),
      ...devices.map(platformDevice),
    ),
  );
}
