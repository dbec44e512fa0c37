/** Reading descriptors from the guest's tables, and the two bits that the CPU writes back. */

import type { Core } from "../core.ts";
import {
  Attribute,
  Descriptor,
  DESCRIPTOR_BYTES,
  isNull,
  LOCAL_TABLE,
  selectorCode,
  TYPE_BYTE,
} from "../descriptor.ts";
import { Seg } from "../x86.ts";

export function readDescriptorAt(core: Core, address: number): Descriptor {
  return new Descriptor(
    core.memory.read(address, 4) | 0,
    core.memory.read(address + 4, 4) | 0,
    address,
  );
}

/** Undefined for a null selector, and for one past the end of its table. */
export function findDescriptor(core: Core, selector: number): Descriptor | undefined {
  const { base, limit } = selector & LOCAL_TABLE ? core.state.segment(Seg.LDTR) : core.state.gdtr;
  const offset = selector & 0xffff & -DESCRIPTOR_BYTES;
  if (isNull(selector) || offset + DESCRIPTOR_BYTES - 1 > limit) return undefined;
  return readDescriptorAt(core, base + offset);
}

/** Raises an exception whose error code names a selector. */
export function refuse(core: Core, vector: number, selector: number): never {
  return core.raise(vector, selectorCode(selector));
}

export function fetchDescriptor(core: Core, selector: number, vector: number): Descriptor {
  return findDescriptor(core, selector) ?? refuse(core, vector, selector);
}

/** For an LDT or a TSS, which only the GDT may hold. */
export function fetchGlobalDescriptor(core: Core, selector: number, vector: number): Descriptor {
  if (selector & LOCAL_TABLE) refuse(core, vector, selector);
  return fetchDescriptor(core, selector, vector);
}

function withAttributes(core: Core, { low, address }: Descriptor, high: number): Descriptor {
  core.memory.write(address + TYPE_BYTE, 1, high >> 8);
  return new Descriptor(low, high, address);
}

export function markAccessed(core: Core, segment: Descriptor): Descriptor {
  if (segment.has(Attribute.ACCESSED)) return segment;
  return withAttributes(core, segment, segment.high | Attribute.ACCESSED);
}

export function markBusy(core: Core, tss: Descriptor, busy: boolean): Descriptor {
  const { high } = tss;
  return withAttributes(
    core,
    tss,
    busy ? high | Attribute.PERMISSIVE : high & ~Attribute.PERMISSIVE,
  );
}
