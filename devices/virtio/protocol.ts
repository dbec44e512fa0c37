/** The numbers that all virtio devices share. Section numbers are those of virtio 1.2. */

/** Section 2.1, in the order in which a driver sets them. */
export const STATUS = {
  ACKNOWLEDGE: 1,
  DRIVER: 2,
  FEATURES_OK: 8,
  DRIVER_OK: 4,
  NEEDS_RESET: 64,
  FAILED: 128,
} as const;

/** Bit numbers, from section 6. */
export const FEATURE = {
  ANY_LAYOUT: 27,
  INDIRECT_DESC: 28,
  EVENT_IDX: 29,
  VERSION_1: 32,
  RING_PACKED: 34,
  RING_RESET: 40,
} as const;

/** Features are read and written 32 bits at a time. Words past this many hold none. */
export const FEATURE_WORDS = 32;

/** Why a device interrupts. */
export const CAUSE = { queue: 1, config: 2 } as const;

export const VIRTIO_VENDOR = 0x1af4;
export const DEFAULT_QUEUE_SIZE = 256;
export const LARGEST_QUEUE_SIZE = 1024;
/** The legacy PCI interface places rings by pages of this size. */
export const LEGACY_PAGE_SIZE = 4096;

/** The virtio device IDs that are older than virtio 1, with their PCI device IDs and classes. */
export const LEGACY_DEVICES: Record<number, { device: number; classCode?: number } | undefined> = {
  1: { device: 0x1000, classCode: 0x02_00_00 }, // network
  2: { device: 0x1001, classCode: 0x01_00_00 }, // block
  3: { device: 0x1003, classCode: 0x07_80_00 }, // console
  4: { device: 0x1005 }, // entropy
  5: { device: 0x1002 }, // balloon
  8: { device: 0x1004, classCode: 0x01_00_00 }, // SCSI
  9: { device: 0x1009 }, // 9P
};

export function statusNames(status: number): string[] {
  return Object.entries(STATUS).filter(([, bit]) => status & bit).map(([name]) => name);
}

export function isPowerOfTwo(value: number): boolean {
  return value > 0 && (value & value - 1) === 0;
}
