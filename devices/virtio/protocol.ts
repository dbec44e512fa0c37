/** The numbers that all virtio devices share. Section numbers are those of virtio 1.2. */

/** Section 2.1. */
export const STATUS = {
  ACKNOWLEDGE: 1,
  DRIVER: 2,
  FEATURES_OK: 8,
  DRIVER_OK: 4,
  NEEDS_RESET: 64,
  FAILED: 128,
} as const;

/** Bit numbers, from section 6. */
export const FEATURE = { ANY_LAYOUT: 27, INDIRECT_DESC: 28, EVENT_IDX: 29, VERSION_1: 32 } as const;

/** Why a device interrupts. */
export const CAUSE = { queue: 1, config: 2 } as const;

export const MAX_QUEUE_SIZE = 256;

export function featureMask(...bits: number[]): bigint {
  return bits.reduce((mask, bit) => mask | 1n << BigInt(bit), 0n);
}
