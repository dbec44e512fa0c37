/** What a BIOS would leave in memory. None runs: the loader enters the kernel directly. */

import { hex } from "../../../runtime/format.ts";
import type { Machine } from "../../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../../runtime/module.ts";
import { pack, u16 } from "../../bytes.ts";
import { BASE_MEMORY_KIB, PORT } from "../layout.ts";
import { acpiTables } from "./acpi-tables.ts";
import type { PlatformDevice } from "./dsdt.ts";
import { mpTable } from "./mp-table.ts";

const EBDA = BASE_MEMORY_KIB * 1024;
const MP_TABLE = 0xf_0000;
const ACPI_TABLES = 0xf_1000;
const EQUIPMENT = { fpu: 1 << 1, colourText: 2 << 4, oneSerialPort: 1 << 9 };
const COLOUR_TEXT_MODE = 3;

type Contents = Record<string, [address: number, bytes: Uint8Array]>;

/** The service `acpi`. */
export interface Acpi {
  /** During set-up, lists one more device in the tables. */
  addDevice(device: PlatformDevice): void;
}

/** Leaves `contents` in RAM, if there is RAM where they belong. */
function leave(vm: Machine, contents: Contents): ModuleInstance {
  const addresses: Record<string, string> = {};
  for (const [what, [address, bytes]] of Object.entries(contents)) {
    if (!vm.memory.contains(address, bytes.length)) continue;
    vm.memory.write(address, bytes);
    addresses[what] = hex(address);
  }
  return { describe: () => addresses };
}

function leaves(name: string, contents: () => Contents): Module {
  return defineModule({ name, setup: (vm) => leave(vm, contents()) });
}

const acpi = defineModule({
  name: "acpi-tables",
  provides: ["acpi"],
  setup(vm: Machine): ModuleInstance {
    const devices: PlatformDevice[] = [];
    // The tables only grow, so each version covers the last.
    const write = (): ModuleInstance =>
      leave(vm, { tables: [ACPI_TABLES, acpiTables(ACPI_TABLES, devices)] });
    const service: Acpi = {
      addDevice(device: PlatformDevice): void {
        devices.push(device);
        write();
      },
    };
    vm.provide("acpi", service);
    return write();
  },
});

export const firmware: readonly Module[] = [
  leaves("bios-data", () => ({
    com1: [0x400, u16(PORT.serial)],
    ebdaSegment: [0x40e, u16(EBDA >> 4)],
    equipment: [0x410, u16(EQUIPMENT.fpu | EQUIPMENT.colourText | EQUIPMENT.oneSerialPort)],
    baseMemoryKib: [0x413, u16(BASE_MEMORY_KIB)],
    videoMode: [0x449, pack(COLOUR_TEXT_MODE)],
    columns: [0x44a, u16(80)],
    crtcPort: [0x463, u16(PORT.crtc)],
    lastRow: [0x484, pack(24)],
    ebdaKib: [EBDA, pack(1)],
  })),
  leaves("mp-table", () => ({ pointer: [MP_TABLE, mpTable(MP_TABLE)] })),
  acpi,
];
