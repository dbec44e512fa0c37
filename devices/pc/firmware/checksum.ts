/** Sets the byte at `offset` so that all the bytes add up to zero, and returns them. */
export function withChecksum(bytes: Uint8Array, offset: number): Uint8Array {
  bytes[offset] -= bytes.reduce((sum, byte) => sum + byte, 0);
  return bytes;
}
