/** The ACPI tables (ACPI 6, section 5.2). There is no SMM, so the board is always in ACPI mode. */

import { ascii, type Field, pack, u16, u32, u64, zeros } from "../../bytes.ts";
import {
  CMOS_CENTURY,
  IO_APIC,
  ioApicPin,
  IRQ,
  LOCAL_APIC,
  PCI_CONFIG_WINDOW,
  PORT,
  RESET_CPU,
} from "../layout.ts";
import { withChecksum } from "./checksum.ts";
import { dsdtBody, type PlatformDevice } from "./dsdt.ts";
import { AS_THE_BUS_HAS_IT, ISA_LINES, lineFlags } from "./routing.ts";

const OEM = ascii("RINGSD");
const HEADER = { size: 36, checksumAt: 9 };
const RSDP_CHECKSUM_AT = 8;
/** The FACS asks for this alignment, and it suits the rest. */
const ALIGNMENT = 64;
const FACS_SIZE = 64;

const FADT_SIZE = 244;
const FADT_FLAG = {
  wbinvd: 1 << 0,
  haltIsC1: 1 << 2,
  noPowerButton: 1 << 4,
  noSleepButton: 1 << 5,
  noRtcWake: 1 << 6,
  resetRegister: 1 << 10,
};
const HAS_ISA_DEVICES_AND_8042 = 0b11;
const NO_SUCH_C_STATE = 0xfff;
const SYSTEM_IO = 1;

const MADT_ENTRY = { localApic: 0, ioApic: 1, override: 2, localNmi: 4 };
const HAS_PICS = 1;
const ENABLED = 1;
const ALL_PROCESSORS = 0xff;

function table(signature: string, revision: number, body: Uint8Array): Uint8Array {
  const maker = pack(OEM, ascii("PC", 8), u32(1), ascii("RING"), u32(1));
  const bytes = pack(ascii(signature), u32(HEADER.size + body.length), revision, 0, maker, body);
  return withChecksum(bytes, HEADER.checksumAt);
}

function fadt(facs: number, dsdt: number): Uint8Array {
  const fields: Record<string, [offset: number, value: Field]> = {
    FIRMWARE_CTRL: [36, u32(facs)],
    DSDT: [40, u32(dsdt)],
    SCI_INT: [46, u16(IRQ.acpi)],
    PM1a_EVT_BLK: [56, u32(PORT.pmEvent)],
    PM1a_CNT_BLK: [64, u32(PORT.pmControl)],
    PM_TMR_BLK: [76, u32(PORT.pmTimer)],
    PM1_EVT_LEN: [88, 4],
    PM1_CNT_LEN: [89, 2],
    PM_TMR_LEN: [91, 4],
    P_LVL2_LAT: [96, u16(NO_SUCH_C_STATE)],
    P_LVL3_LAT: [98, u16(NO_SUCH_C_STATE)],
    CENTURY: [108, CMOS_CENTURY],
    IAPC_BOOT_ARCH: [109, u16(HAS_ISA_DEVICES_AND_8042)],
    FLAGS: [112, u32(Object.values(FADT_FLAG).reduce((flags, flag) => flags | flag))],
    RESET_REG: [116, pack(SYSTEM_IO, 8, 0, 0, u64(PORT.resetControl))],
    RESET_VALUE: [128, RESET_CPU],
  };
  const bytes = zeros(FADT_SIZE);
  for (const [offset, value] of Object.values(fields)) bytes.set(pack(value), offset);
  return table("FACP", 3, bytes.subarray(HEADER.size));
}

function madt(): Uint8Array {
  const entry = (type: number, ...fields: Field[]): Uint8Array =>
    pack(type, pack(...fields).length + 2, ...fields);
  const overrides = ISA_LINES
    .filter((line) => ioApicPin(line) !== line || lineFlags(line) !== AS_THE_BUS_HAS_IT)
    .map((line) => entry(MADT_ENTRY.override, 0, line, u32(ioApicPin(line)), u16(lineFlags(line))));
  const body = pack(
    pack(u32(LOCAL_APIC.address), u32(HAS_PICS)),
    entry(MADT_ENTRY.localApic, LOCAL_APIC.id, LOCAL_APIC.id, u32(ENABLED)),
    entry(MADT_ENTRY.ioApic, IO_APIC.id, 0, u32(IO_APIC.address), u32(0)),
    ...overrides,
    entry(MADT_ENTRY.localNmi, ALL_PROCESSORS, u16(AS_THE_BUS_HAS_IT), 1),
  );
  return table("APIC", 1, body);
}

/** One window, for bus 0 of segment 0. */
function mcfg(): Uint8Array {
  return table("MCFG", 1, pack(zeros(8), u64(PCI_CONFIG_WINDOW.address), zeros(8)));
}

/** All the tables, made to lie at `address`. The root pointer, which kernels seek, is last. */
export function acpiTables(address: number, devices: readonly PlatformDevice[]): Uint8Array {
  let image = zeros(0);
  const place = (bytes: Uint8Array): number => {
    const start = address + image.length;
    image = pack(image, bytes, zeros(-bytes.length & ALIGNMENT - 1));
    return start;
  };
  const facs = place(pack(ascii("FACS"), u32(FACS_SIZE), zeros(FACS_SIZE - 8)));
  const dsdt = place(table("DSDT", 1, dsdtBody(devices)));
  const listed = [fadt(facs, dsdt), madt(), mcfg()].map(place);
  const rsdt = place(table("RSDT", 1, pack(...listed.map(u32))));
  place(withChecksum(pack(ascii("RSD PTR "), 0, OEM, 0, u32(rsdt)), RSDP_CHECKSUM_AT));
  return image;
}
