/**
 * The one page that the Host keeps in the Guest's address space. It holds the three tables that the
 * CPU consults by itself: the IDT, the GDT and the task-state segment. Whoever writes these decides
 * what runs at ring 0, so the Guest can only ask for changes.
 */

import { Descriptor, DESCRIPTOR_BYTES } from "../../cpu/descriptor.ts";
import { PAGE_SIZE } from "../../cpu/x86.ts";
import { HOST_PAGE_ADDRESS } from "../../lguest/abi.ts";
import type { Memory } from "../../machine.ts";
import type { DescriptorTable } from "../../roles.ts";

const IDT_ENTRIES = 256;
const GDT_ENTRIES = 32;
const GDT_OFFSET = IDT_ENTRIES * DESCRIPTOR_BYTES;
const TSS_OFFSET = GDT_OFFSET + GDT_ENTRIES * DESCRIPTOR_BYTES;
const TSS_SIZE = 0x68;
const ESP1 = TSS_OFFSET + 0x0c, SS1 = TSS_OFFSET + 0x10, PORT_MAP = TSS_OFFSET + 0x66;
/** In a descriptor's high word: present, for ring 0, and a 32-bit TSS. */
const AVAILABLE_TSS = 0x8900;

export class Table {
  constructor(
    private readonly view: DataView,
    private readonly offset: number,
    readonly length: number,
  ) {}

  /** What IDTR or GDTR must hold. */
  get register(): DescriptorTable {
    return { base: HOST_PAGE_ADDRESS + this.offset, limit: this.length * DESCRIPTOR_BYTES - 1 };
  }

  get(index: number): Descriptor {
    const at = this.offset + index * DESCRIPTOR_BYTES;
    return new Descriptor(this.view.getInt32(at, true), this.view.getInt32(at + 4, true));
  }

  set(index: number, low: number, high: number): void {
    const at = this.offset + index * DESCRIPTOR_BYTES;
    this.view.setInt32(at, low, true);
    this.view.setInt32(at + 4, high, true);
  }

  present(): [index: number, descriptor: Descriptor][] {
    return Array.from({ length: this.length }, (_, at): [number, Descriptor] => [at, this.get(at)])
      .filter(([, descriptor]) => descriptor.present);
  }
}

export class HostPage {
  /** Its physical address, which no device can reach. */
  readonly address: number;
  readonly bytes: Uint8Array;
  readonly idt: Table;
  readonly gdt: Table;
  readonly #view: DataView;

  constructor(memory: Memory) {
    const { address, view } = memory.hostPage();
    this.address = address;
    this.bytes = new Uint8Array(view.buffer, view.byteOffset, PAGE_SIZE);
    this.idt = new Table(view, 0, IDT_ENTRIES);
    this.gdt = new Table(view, GDT_OFFSET, GDT_ENTRIES);
    this.#view = view;
    // The map of permitted ports starts past the segment's end, so there are none.
    view.setUint16(PORT_MAP, TSS_SIZE, true);
  }

  get tssDescriptor(): Descriptor {
    const base = HOST_PAGE_ADDRESS + TSS_OFFSET;
    const high = base & 0xff000000 | AVAILABLE_TSS | base >>> 16 & 0xff;
    return new Descriptor(base << 16 | TSS_SIZE - 1, high);
  }

  /** The stack that the CPU moves to when a trap takes it into ring 1. */
  get kernelStack(): { selector: number; top: number } {
    return { selector: this.#view.getUint16(SS1, true), top: this.#view.getUint32(ESP1, true) };
  }

  set kernelStack({ selector, top }: { selector: number; top: number }) {
    this.#view.setUint16(SS1, selector, true);
    this.#view.setUint32(ESP1, top, true);
  }
}
