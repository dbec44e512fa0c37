/** The fields that LVT entries, the interrupt command register and the I/O APIC's table share. */

import type { Message } from "../pci/msix.ts";
import { LOCAL_APIC } from "./layout.ts";

export const VECTOR = 0xff;
export const DELIVERY_MODE = 0x700;
export const LOGICAL_DESTINATION = 1 << 11;
export const ACTIVE_LOW = 1 << 13;
export const REMOTE_IRR = 1 << 14;
export const LEVEL_TRIGGERED = 1 << 15;
export const MASKED = 1 << 16;

export const DELIVERY = { fixed: 0x000, lowestPriority: 0x100, nmi: 0x400, extInt: 0x700 } as const;

/** Whether the entry asks for an ordinary interrupt, by its own vector. */
export function isVectored(entry: number): boolean {
  return (entry & DELIVERY_MODE) <= DELIVERY.lowestPriority;
}

/** Whether the entry lets the PIC interrupt the CPU and supply the vector. */
export function passesExtInt(entry: number): boolean {
  return (entry & (MASKED | DELIVERY_MODE)) === DELIVERY.extInt;
}

const MESSAGE_ADDRESS = { window: 0x10_0000, logical: 1 << 2, destinationShift: 12 };

/** A message-signalled interrupt in the form of a table entry, if it is addressed to an APIC. */
export function decodeMessage(
  { address, data }: Message,
): { entry: number; destination: number } | undefined {
  const offset = address - LOCAL_APIC.address;
  if (offset < 0 || offset >= MESSAGE_ADDRESS.window) return undefined;
  const mode = offset & MESSAGE_ADDRESS.logical ? LOGICAL_DESTINATION : 0;
  const destination = offset >> MESSAGE_ADDRESS.destinationShift;
  return { entry: data & (VECTOR | DELIVERY_MODE) | mode, destination };
}
