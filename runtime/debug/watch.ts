/** Hears of accesses to a range of memory, whether the CPU or a device makes them. */

import { InputError } from "../errors.ts";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import type { AccessRange } from "../roles.ts";
import { PAGE_SIZE } from "../size.ts";
import { ADDRESS_SPACE } from "./mappings.ts";
import { nextInstruction, readMapped } from "./peek.ts";
import type { Hit } from "./types.ts";

export type Access = Pick<Hit, "eip" | "address" | "access" | "by" | "previous" | "value">;

const LONGEST_VALUE = 4;
/** Each write by a device is checked against each page of a virtual range, so these are few. */
const MAX_TRANSLATED_PAGES = 16;

export function watchMemory(
  vm: Machine,
  range: AccessRange,
  listener: (access: Access) => void,
): Disposable {
  if (range.address + range.length > ADDRESS_SPACE) {
    throw new InputError(`${range.length} bytes at ${hex(range.address)} pass the end of memory`);
  }
  let value = valueOf(vm, range);
  let reporting = false;
  const report = (access: Access): void => {
    const previous = access.access === "write" ? value : undefined;
    reporting = true;
    listener({ ...access, previous, value: valueOf(vm, range) });
    reporting = false;
    value = valueOf(vm, range);
  };
  const links = new DisposableStack();
  links.use(vm.cpu.onAccess(range, ({ address, write, eip }) => {
    report({ eip, address, access: write ? "write" : "read", by: "cpu" });
  }));
  // A script or a step back in time may have changed it.
  for (const event of ["resume", "restored"] as const) {
    links.use(vm.on(event, () => value = valueOf(vm, range)));
  }
  if (range.access === "read") return links;
  links.use(vm.memory.onWrite((start, length) => {
    const address = firstWritten(vm, range, start, length);
    if (address === undefined || reporting || vm.state !== "running") return;
    report({ eip: nextInstruction(vm), address, access: "write", by: "device" });
  }));
  return links;
}

function valueOf(vm: Machine, { space, address, length }: AccessRange): number | undefined {
  if (length > LONGEST_VALUE) return undefined;
  const physical = (): Uint8Array | undefined =>
    vm.memory.contains(address, length) ? vm.memory.read(address, length) : undefined;
  const bytes = space === "virtual" ? readMapped(vm, address, length) : physical();
  if (!bytes || bytes.length < length) return undefined;
  return bytes.reduceRight((value, byte) => value * 256 + byte, 0);
}

/** The first address of `range` that a write to physical memory touched. */
function firstWritten(
  vm: Machine,
  range: AccessRange,
  start: number,
  length: number,
): number | undefined {
  const overlap = (physical: number, size: number): number | undefined =>
    start < physical + size && physical < start + length
      ? Math.max(0, start - physical)
      : undefined;
  const isPhysical = range.space === "physical";
  const end = range.address + range.length;
  for (let at = range.address, pages = 0; at < end && pages < MAX_TRANSLATED_PAGES; pages++) {
    const size = isPhysical ? range.length : Math.min(end - at, PAGE_SIZE - at % PAGE_SIZE);
    const physical = isPhysical ? at : vm.mmu.translate(at);
    const offset = physical === undefined ? undefined : overlap(physical, size);
    if (offset !== undefined) return at + offset;
    at += size;
  }
  return undefined;
}
