/** As much of the ACPI Machine Language as naming devices takes (ACPI 6, chapters 20 and 6.4). */

import { ascii, pack, u16, u32 } from "../../bytes.ts";

const OP = {
  name: 0x08,
  byte: 0x0a,
  dword: 0x0c,
  string: 0x0d,
  scope: 0x10,
  buffer: 0x11,
  package: 0x12,
};
const DEVICE_OP = [0x5b, 0x82];
const RESOURCE = { irq: 0x22, irqWithFlags: 0x23, ports: 0x47, end: 0x79, fixedMemory: 0x86 };
const WORD_RANGE = { descriptor: 0x88, field: u16 };
const DWORD_RANGE = { descriptor: 0x87, field: u32 };
const SPACE = {
  memory: { ...DWORD_RANGE, type: 0, flags: 0x01 }, // read and write, not cached
  port: { ...WORD_RANGE, type: 1, flags: 0x03 }, // ISA and other addresses alike
  bus: { ...WORD_RANGE, type: 2, flags: 0x00 },
};
const FIXED_PRODUCER = 0x0c;
const DECODES_16_BITS = 1;
const READ_WRITE = 1;
const LEVEL_LOW_SHARED = 0x18;

/** Puts a PkgLength, which counts itself, before the contents. */
function sized(...contents: Uint8Array[]): Uint8Array {
  const body = pack(...contents);
  if (body.length + 1 < 0x40) return pack(body.length + 1, body);
  const length = body.length + 3;
  return pack(2 << 6 | length & 0xf, u16(length >> 4), body);
}

function nameSegment(label: string): Uint8Array {
  return ascii(label.padEnd(4, "_"));
}

export function integer(value: number): Uint8Array {
  return value <= 0xff ? pack(OP.byte, value) : pack(OP.dword, u32(value));
}

export function text(value: string): Uint8Array {
  return pack(OP.string, ascii(value), 0);
}

/** An id such as PNP0A03: three letters of five bits each, and four hexadecimal digits. */
export function eisaId(id: string): Uint8Array {
  const letters = [...id.slice(0, 3)].reduce((bits, c) => bits << 5 | c.charCodeAt(0) & 0x1f, 0);
  return pack(OP.dword, u16(letters).reverse(), u16(parseInt(id.slice(3), 16)).reverse());
}

export function name(label: string, value: Uint8Array): Uint8Array {
  return pack(OP.name, nameSegment(label), value);
}

export function list(...elements: Uint8Array[]): Uint8Array {
  return pack(OP.package, sized(pack(elements.length), ...elements));
}

export function scope(label: string, ...terms: Uint8Array[]): Uint8Array {
  return pack(OP.scope, sized(nameSegment(label), ...terms));
}

export function device(label: string, ...terms: Uint8Array[]): Uint8Array {
  return pack(DEVICE_OP, sized(nameSegment(label), ...terms));
}

export function resources(...descriptors: Uint8Array[]): Uint8Array {
  const bytes = pack(...descriptors, RESOURCE.end, 0);
  return pack(OP.buffer, sized(integer(bytes.length), bytes));
}

export function irq(line: number): Uint8Array {
  return pack(RESOURCE.irq, u16(1 << line));
}

/** A line that is wired as PCI's are. */
export function sharedIrq(line: number): Uint8Array {
  return pack(RESOURCE.irqWithFlags, u16(1 << line), LEVEL_LOW_SHARED);
}

export function ports(first: number, count: number): Uint8Array {
  return pack(RESOURCE.ports, DECODES_16_BITS, u16(first), u16(first), 1, count);
}

function largeResource(type: number, body: Uint8Array): Uint8Array {
  return pack(type, u16(body.length), body);
}

export function memory(address: number, size: number): Uint8Array {
  return largeResource(RESOURCE.fixedMemory, pack(READ_WRITE, u32(address), u32(size)));
}

/** A range that a bridge passes on to its bus; `end` is one past the last. */
export function bridgeWindow(space: keyof typeof SPACE, start: number, end: number): Uint8Array {
  const { descriptor, field, type, flags } = SPACE[space];
  const range = pack(field(0), field(start), field(end - 1), field(0), field(end - start));
  return largeResource(descriptor, pack(type, FIXED_PRODUCER, flags, range));
}
