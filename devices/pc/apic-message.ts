/** The fields that LVT entries, the interrupt command register and the I/O APIC's table share. */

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
