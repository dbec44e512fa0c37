/**
 * The Guest's segments.
 *
 * The Host need not understand a descriptor to accept it. Paging already confines whatever a
 * segment spans, and the CPU itself refuses a malformed one. Only privilege needs care.
 */

import { viewOf } from "../../bytes.ts";
import { Attribute, Descriptor, DESCRIPTOR_BYTES, DPL_SHIFT } from "../../cpu/descriptor.ts";
import { hex } from "../../format.ts";
import { GUEST_RING } from "../../lguest/abi.ts";
import type { Guest } from "../../lguest/guest.ts";
import type { HostPage } from "./host-page.ts";

/** The GDT is laid out as Linux has it, since Host and Guest were once the same kernel. */
const TLS = [6, 7, 8];
const KERNEL_CODE = 12, KERNEL_DATA = 13, USER_CODE = 14, USER_DATA = 15, TSS = 16;
/** The Host's code and data, its TSS, and the TSS for double faults. */
const HOSTS_OWN = [10, 11, TSS, 31];

export const KERNEL_CS = KERNEL_CODE * DESCRIPTOR_BYTES | GUEST_RING;
export const KERNEL_DS = KERNEL_DATA * DESCRIPTOR_BYTES | GUEST_RING;
export const TSS_SELECTOR = TSS * DESCRIPTOR_BYTES;

export const SLOT_USES: Readonly<Record<number, string>> = {
  ...Object.fromEntries(TLS.map((slot) => [slot, "thread-local storage"])),
  [KERNEL_CODE]: "kernel code",
  [KERNEL_DATA]: "kernel data",
  [USER_CODE]: "user code",
  [USER_DATA]: "user data",
  [TSS]: "the Host's TSS",
};

/** No such vector exists. The original reported it when it could not get back into the Guest. */
const TRAP_IN_SWITCHER = 256;

export function killInSwitcher(guest: Guest): never {
  guest.kill(`unhandled trap ${TRAP_IN_SWITCHER} at ${hex(guest.vm.regs.eip)} (0x0)`);
}

export class Segments {
  /** Whether the GDT has changed since the segment registers were last loaded from it. */
  #changed = false;

  constructor(private readonly guest: Guest, private readonly page: HostPage) {
    const first = {
      [KERNEL_CODE]: Descriptor.flat("code", GUEST_RING),
      [KERNEL_DATA]: Descriptor.flat("data", GUEST_RING),
      [TSS]: page.tssDescriptor,
    };
    for (const [slot, { low, high }] of Object.entries(first)) page.gdt.set(+slot, low, high);
  }

  loadEntry(slot: number, low: number, high: number): void {
    const { gdt } = this.page;
    if (slot >= gdt.length) this.guest.kill(`too many gdt entries ${slot | 0}`);
    if (HOSTS_OWN.includes(slot)) return;
    // A kernel writes "ring 0" from habit, and means its own ring.
    if (new Descriptor(low, high).dpl === 0) high |= GUEST_RING << DPL_SHIFT;
    // The CPU would set this bit on first use, and fault, as the page is read-only.
    high |= Attribute.ACCESSED;
    const old = gdt.get(slot);
    this.#changed ||= old.low !== (low | 0) || old.high !== high;
    gdt.set(slot, low, high);
  }

  loadTable(address: number, count: number): void {
    if (count > this.page.gdt.length) this.guest.kill(`too many gdt entries ${count | 0}`);
    this.#loadFrom(address, 0, count);
  }

  /** These three differ from thread to thread, so they have a hypercall of their own. */
  loadTls(address: number): void {
    this.#loadFrom(address, TLS[0], TLS.length);
  }

  #loadFrom(address: number, firstSlot: number, count: number): void {
    const view = viewOf(this.guest.read(address, count * DESCRIPTOR_BYTES));
    for (let index = 0; index < count; index++) {
      const at = index * DESCRIPTOR_BYTES;
      this.loadEntry(firstSlot + index, view.getInt32(at, true), view.getInt32(at + 4, true));
    }
  }

  /**
   * On hardware a segment register keeps the descriptor that it loaded. A Guest's are loaded anew
   * on each return from the Host, so a change takes effect at once, and spoiling a segment that is
   * in use is fatal.
   */
  reload(): void {
    if (!this.#changed) return;
    this.#changed = false;
    const { regs } = this.guest.vm.cpu;
    const { cs, ss, ds, es, fs, gs } = regs;
    try {
      Object.assign(regs, { cs, ss, ds, es, fs, gs });
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      killInSwitcher(this.guest);
    }
  }
}
