// Unsigned little-endian integers of 2, 4, 8 or 10 bytes.

export function readBits(view: DataView, at: number, bytes: number): bigint {
  if (bytes === 2) return BigInt(view.getUint16(at, true));
  if (bytes === 4) return BigInt(view.getUint32(at, true));
  const low = view.getBigUint64(at, true);
  return bytes === 8 ? low : low | readBits(view, at + 8, 2) << 64n;
}

/** Keeps the low bytes of `bits`, which may be negative. */
export function writeBits(view: DataView, at: number, bytes: number, bits: bigint): void {
  if (bytes === 2) return view.setUint16(at, Number(bits & 0xffffn), true);
  if (bytes === 4) return view.setUint32(at, Number(bits & 0xffff_ffffn), true);
  view.setBigUint64(at, bits, true);
  if (bytes === 10) writeBits(view, at + 8, 2, bits >> 64n);
}
