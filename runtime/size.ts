/** Sizes in bytes, as people write and read them. */

export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;
export const PAGE_SIZE = 4 * KIB;

const UNITS: Record<string, number> = { k: KIB, m: MIB, g: GIB, t: 1024 * GIB };

/** Reads `256M`, `256mb`, `1.5GiB` or a count of bytes. Every unit is a power of 1024. */
export function parseSize(size: unknown): number | undefined {
  if (typeof size === "number") return Number.isSafeInteger(size) && size >= 0 ? size : undefined;
  if (typeof size !== "string") return undefined;
  const match = /^(\d+|\d*\.\d+)\s*(?:([kmgt])(?:i?b|i)?|b)?$/.exec(size.trim().toLowerCase());
  return match ? Math.ceil(Number(match[1]) * (UNITS[match[2]] ?? 1)) : undefined;
}

/** In the largest unit that divides it, such as `256M`. */
export function formatSize(bytes: number): string {
  const unit = Object.entries(UNITS).findLast(([, size]) => bytes > 0 && bytes % size === 0);
  return unit ? `${bytes / unit[1]}${unit[0].toUpperCase()}` : `${bytes} bytes`;
}

export function alignUp(value: number, alignment: number): number {
  return Math.ceil(value / alignment) * alignment;
}

export function alignDown(value: number, alignment: number): number {
  return Math.floor(value / alignment) * alignment;
}
