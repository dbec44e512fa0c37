/** Fits accesses of any width to chips whose registers have one width. */

import type { AccessSize, Bus, BusHandler } from "../../runtime/machine.ts";
import { gather, scatter } from "../bytes.ts";

export interface RegisterFile {
  read(offset: number): number;
  write(offset: number, value: number): void;
}

/** Maps an 8-bit chip. As on the ISA bus, a wide access goes to one port after another. */
export function mapBytePorts(bus: Bus, port: number, length: number, chip: RegisterFile): void {
  const read = (offset: number): number => offset < length ? chip.read(offset) : 0xff;
  const write = (offset: number, byte: number): void => {
    if (offset < length) chip.write(offset, byte);
  };
  bus.mapPorts(port, length, {
    read: (offset, size) => gather(offset, size, read),
    write: (offset, size, value) => scatter(offset, size, value, write),
  });
}

/** Serves an APIC: 32-bit registers, 16 bytes apart. A narrow write is zero-extended. */
export function apicWindow(chip: RegisterFile): BusHandler {
  return {
    read(offset: number, size: AccessSize): number {
      const within = offset & 0xf;
      if (within >= 4) return 0;
      const value = chip.read(offset - within) >>> 8 * within;
      return size === 4 ? value : value & (1 << 8 * size) - 1;
    },
    write(offset: number, _size: AccessSize, value: number): void {
      if ((offset & 0xf) === 0) chip.write(offset, value >>> 0);
    },
  };
}
