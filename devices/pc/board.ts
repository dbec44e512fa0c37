import type { Module } from "../../runtime/module.ts";
import { pcVirtio } from "../virtio/pc-board.ts";
import { crtc } from "./crtc.ts";
import { debugConsole } from "./debug-console.ts";
import { firmware } from "./firmware/firmware.ts";
import { interrupts } from "./interrupts.ts";
import { ioapic } from "./ioapic.ts";
import { irqLines } from "./irq-lines.ts";
import { keyboard } from "./keyboard.ts";
import { lapic } from "./lapic.ts";
import { pciHost } from "./pci-host.ts";
import { pic } from "./pic.ts";
import { pit } from "./pit.ts";
import { power } from "./power.ts";
import { reset } from "./reset.ts";
import { rtc } from "./rtc.ts";
import { uart } from "./uart.ts";

/** The chips of the `pc` board, in a good order for reading them. */
export function pcBoard(): Module[] {
  return [
    irqLines,
    pic,
    lapic,
    ioapic,
    interrupts,
    pit,
    rtc,
    uart,
    debugConsole,
    keyboard,
    crtc,
    pciHost,
    reset,
    power,
    ...firmware,
    pcVirtio,
  ];
}
