/** Binary-coded decimal, of up to four digits. */

export function toBcd(value: number): number {
  return parseInt(String(value), 16);
}

/** A nibble above 9 counts for its value, as it does in the chips' counters. */
export function fromBcd(bcd: number): number {
  return (bcd & 0xf) + (bcd >> 4 & 0xf) * 10 + (bcd >> 8 & 0xf) * 100 + (bcd >> 12 & 0xf) * 1000;
}
