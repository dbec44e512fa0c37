/** Little-endian fields, for tables and registers that a guest reads. */

import type { AccessSize } from "../runtime/machine.ts";

/** Bytes in order; a lone number is one byte. */
export type Field = number | ArrayLike<number>;

export function pack(...fields: Field[]): Uint8Array {
  const bytes: number[] = [];
  for (const field of fields) {
    if (typeof field === "number") bytes.push(field);
    else for (let index = 0; index < field.length; index++) bytes.push(field[index]);
  }
  return new Uint8Array(bytes);
}

function littleEndian(value: number, length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  for (let index = 0; index < length; index++) bytes[index] = Math.floor(value / 256 ** index);
  return bytes;
}

export function u16(value: number): Uint8Array {
  return littleEndian(value, 2);
}

export function u32(value: number): Uint8Array {
  return littleEndian(value, 4);
}

export function u64(value: number): Uint8Array {
  return littleEndian(value, 8);
}

export function zeros(length: number): Uint8Array {
  return new Uint8Array(length);
}

/** Text, filled up to `length` with spaces. */
export function ascii(text: string, length = text.length): Uint8Array {
  return new TextEncoder().encode(text.padEnd(length));
}

/** Makes an access of any width out of reads of single bytes. */
export function gather(offset: number, size: AccessSize, read: (offset: number) => number): number {
  let value = 0;
  for (let index = 0; index < size; index++) value |= read(offset + index) << 8 * index;
  return value >>> 0;
}

/** Makes an access of any width out of writes of single bytes. */
export function scatter(
  offset: number,
  size: AccessSize,
  value: number,
  write: (offset: number, byte: number) => void,
): void {
  for (let index = 0; index < size; index++) write(offset + index, value >>> 8 * index & 0xff);
}

/** The numbers of the bits that are set in a 32-bit mask. */
export function setBits(mask: number): number[] {
  return Array.from({ length: 32 }, (_, bit) => bit).filter((bit) => mask >>> bit & 1);
}

export function withBits(value: number, bits: number, on: boolean): number {
  return on ? value | bits : value & ~bits;
}
