/** Small helpers for raw bytes. */

import type { Memory } from "./machine.ts";

export function concat(parts: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}

/** Little-endian 32-bit words. */
export function words(...values: number[]): Uint8Array {
  return new Uint8Array(Uint32Array.from(values).buffer);
}

export function cString(text: string): Uint8Array {
  return new TextEncoder().encode(`${text}\0`);
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Guest RAM in place. The range is not checked, and nobody hears of a write through it. */
export function ramView(
  { backing }: Memory,
  address: number,
  length: number,
): Uint8Array<ArrayBuffer> {
  return new Uint8Array(backing.wasm.buffer as ArrayBuffer, backing.ramOffset + address, length);
}

/** Whether `signature`, one character a byte, lies at `offset`. */
export function hasSignature(bytes: Uint8Array, offset: number, signature: string): boolean {
  for (let index = 0; index < signature.length; index++) {
    if (bytes[offset + index] !== signature.charCodeAt(index)) return false;
  }
  return true;
}

/** Each offset at which `signature` lies. */
export function* findSignature(bytes: Uint8Array, signature: string): Generator<number> {
  const first = signature.charCodeAt(0);
  for (let at = bytes.indexOf(first); at >= 0; at = bytes.indexOf(first, at + 1)) {
    if (hasSignature(bytes, at, signature)) yield at;
  }
}

/** Gives back memory that nothing else lies in. The collector might not come round for hours. */
export function free({ buffer }: Uint8Array): void {
  (buffer as ArrayBuffer).transfer(0);
}
