/** The tables of the MultiProcessor Specification 1.4, chapter 4. */

import { ascii, pack, u16, u32, zeros } from "../../bytes.ts";
import { IO_APIC, ioApicPin, LOCAL_APIC, PCI_DEVICE_SLOTS, PCI_LINES, pciLine } from "../layout.ts";
import { withChecksum } from "./checksum.ts";
import { AS_THE_BUS_HAS_IT, ISA_LINES, lineFlags } from "./routing.ts";

const REVISION = 4;
const POINTER = { size: 16, checksumAt: 10 };
const HEADER = { size: 44, checksumAt: 7 };
const ENTRY = { processor: 0, bus: 1, ioApic: 2, ioInterrupt: 3, localInterrupt: 4 };
const INTERRUPT = { vectored: 0, nmi: 1, extInt: 3 };
const BUS = { pci: 0, isa: 1 };
const ENABLED = 1;
const BOOT_PROCESSOR = 2;
const FAMILY_6 = 0x600;
const HAS_FPU_AND_APIC = 0x201;
const ALL_APICS = 0xff;

function ioInterrupt(bus: number, source: number, line: number): Uint8Array {
  const flags = u16(lineFlags(line));
  const pin = ioApicPin(line);
  return pack(ENTRY.ioInterrupt, INTERRUPT.vectored, flags, bus, source, IO_APIC.id, pin);
}

function localInterrupt(kind: number, pin: number): Uint8Array {
  return pack(ENTRY.localInterrupt, kind, u16(AS_THE_BUS_HAS_IT), BUS.isa, 0, ALL_APICS, pin);
}

function entries(): Uint8Array[] {
  return [
    pack(
      [ENTRY.processor, LOCAL_APIC.id, LOCAL_APIC.version, ENABLED | BOOT_PROCESSOR],
      u32(FAMILY_6),
      u32(HAS_FPU_AND_APIC),
      zeros(8),
    ),
    pack(ENTRY.bus, BUS.pci, ascii("PCI", 6)),
    pack(ENTRY.bus, BUS.isa, ascii("ISA", 6)),
    pack(ENTRY.ioApic, IO_APIC.id, IO_APIC.version, ENABLED, u32(IO_APIC.address)),
    // A PCI source is the slot, with the pin (0 for INTA) in the two low bits.
    ...PCI_DEVICE_SLOTS.map((slot) => ioInterrupt(BUS.pci, slot << 2, pciLine(slot))),
    ...ISA_LINES.filter((line) => !PCI_LINES.includes(line))
      .map((line) => ioInterrupt(BUS.isa, line, line)),
    localInterrupt(INTERRUPT.extInt, 0),
    localInterrupt(INTERRUPT.nmi, 1),
  ];
}

/** The floating pointer and the configuration table behind it, made to lie at `address`. */
export function mpTable(address: number): Uint8Array {
  const list = entries();
  const body = pack(...list);
  const pointer = pack(ascii("_MP_"), u32(address + POINTER.size), 1, REVISION, zeros(6));
  const table = pack(
    pack(ascii("PCMP"), u16(HEADER.size + body.length), REVISION, 0),
    pack(ascii("RINGSIDE"), ascii("PC", 12)),
    zeros(6), // no OEM table
    pack(u16(list.length), u32(LOCAL_APIC.address)),
    zeros(4), // no extended entries
    body,
  );
  return pack(withChecksum(pointer, POINTER.checksumAt), withChecksum(table, HEADER.checksumAt));
}
