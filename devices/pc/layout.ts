/** Where things are on the board: what the chips and the firmware's tables must agree on. */

import { CONFIG_PORT } from "../pci/config-access.ts";

export const IRQ = {
  timer: 0,
  keyboard: 1,
  cascade: 2,
  serial: 4,
  rtc: 8,
  acpi: 9,
  mouse: 12,
} as const;

export const ISA_LINE_COUNT = 16;
export const LINE_COUNT = 24;

export const PORT = {
  keyboardData: 0x60,
  keyboardCommand: 0x64,
  rtc: 0x70,
  crtc: 0x3d4,
  serial: 0x3f8,
  pmEvent: 0x600,
  pmControl: 0x604,
  pmTimer: 0x608,
  pciAddress: CONFIG_PORT.address,
  resetControl: 0xcf9,
} as const;

export const LOCAL_APIC = { address: 0xfee0_0000, id: 0, version: 0x14 } as const;
export const IO_APIC = { address: 0xfec0_0000, id: 1, version: 0x20 } as const;

/** Where BARs go. Each `end` is one past the last address. */
export const PCI_WINDOW = {
  port: { start: 0xc000, end: 0x1_0000 },
  memory: { start: 0xc000_0000, end: 0xe000_0000 },
} as const;

/** The configuration space of bus 0, mapped into memory. */
export const PCI_CONFIG_WINDOW = { address: 0xe000_0000, size: 0x10_0000 } as const;

/** The register windows of virtio MMIO devices, one after another. */
export const VIRTIO_MMIO = { address: 0xfeb0_0000, size: 0x1000, count: 32 } as const;

/** The slots that take a device; the host bridge has slot 0. */
export const PCI_DEVICE_SLOTS: readonly number[] = Array.from({ length: 31 }, (_, n) => n + 1);

/** Lines that both the PIC and the I/O APIC have, so one number is right in every mode. */
export const PCI_LINES: readonly number[] = [11, 10, 5];

export const LEVEL_TRIGGERED_LINES: readonly number[] = [...PCI_LINES, IRQ.acpi];

/** The RAM below the extended BIOS data area. */
export const BASE_MEMORY_KIB = 639;
export const CMOS_CENTURY = 0x32;
/** The value of PM1's SLP_TYP that switches the machine off; QEMU's is the same. */
export const SLEEP_TYPE_OFF = 0;
/** The bit of the reset control register that starts a reset. */
export const RESET_CPU = 1 << 2;

/** The line that a slot's INTA is wired to. */
export function pciLine(slot: number): number {
  return PCI_LINES[(slot - 1) % PCI_LINES.length];
}

/** Pin 0 of the I/O APIC carries the PIC's output, so the timer takes the cascade's pin. */
export function ioApicPin(line: number): number {
  return line === IRQ.timer ? IRQ.cascade : line;
}
