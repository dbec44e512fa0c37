/** The I/O APIC (82093AA), with the EOI register of later chipsets. */

import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import { saved } from "../../runtime/saved.ts";
import {
  ACTIVE_LOW,
  DELIVERY_MODE,
  isVectored,
  LEVEL_TRIGGERED,
  LOGICAL_DESTINATION,
  MASKED,
  passesExtInt,
  REMOTE_IRR,
  VECTOR,
} from "./apic-message.ts";
import type { IrqLines, LineReceiver } from "./irq-lines.ts";
import type { LocalApic } from "./lapic.ts";
import { IO_APIC, ioApicPin, LINE_COUNT } from "./layout.ts";
import { apicWindow } from "./registers.ts";

const WINDOW = { size: 0x1000, select: 0x00, data: 0x10, eoi: 0x40 };
const REGISTER = { id: 0, version: 1, arbitration: 2, table: 0x10 };
const PIC_PIN = 0;
/** The polarity bit is kept but means nothing: the board's lines are simply asserted or not. */
const WRITABLE = VECTOR | DELIVERY_MODE | LOGICAL_DESTINATION | ACTIVE_LOW | LEVEL_TRIGGERED |
  MASKED;

interface Redirection {
  entry: number;
  destination: number;
}

const STATE = saved.object({
  id: saved.int(0, 0xf),
  selected: saved.u8,
  table: saved.list(saved.object({ entry: saved.u32, destination: saved.u8 }), LINE_COUNT),
});

function isLevelTriggered(entry: number): boolean {
  return (entry & LEVEL_TRIGGERED) !== 0 && isVectored(entry);
}

/** The service `ioapic`. */
export class IoApic implements LineReceiver {
  #id: number = IO_APIC.id;
  #selected = 0;
  #table: Redirection[] = Array.from(
    { length: LINE_COUNT },
    () => ({ entry: MASKED, destination: 0 }),
  );

  constructor(private readonly lines: IrqLines, private readonly lapic: LocalApic) {}

  /** Whether the PIC's output reaches the CPU through this chip. */
  passesExtInt(): boolean {
    return passesExtInt(this.#table[PIC_PIN].entry);
  }

  /** The redirection entry that serves a line. */
  route(line: number): Readonly<Redirection> {
    return this.#table[ioApicPin(line)];
  }

  rise(line: number): void {
    const pin = this.#table[ioApicPin(line)];
    if (!(pin.entry & (MASKED | REMOTE_IRR))) this.#send(pin);
  }

  wouldNotice(line: number): boolean {
    const { entry } = this.#table[ioApicPin(line)];
    if (entry & (MASKED | REMOTE_IRR)) return false;
    return !isVectored(entry) || !this.lapic.isRequested(entry & VECTOR);
  }

  /** Sends what stands waiting: levels that are still high, and injections. */
  sendWaiting(): void {
    const { levels, injected } = this.lines;
    for (let line = 0, rest = levels | injected; rest !== 0; line++, rest >>>= 1) {
      if (!(rest & 1) || !this.wouldNotice(line)) continue;
      const pin = this.#table[ioApicPin(line)];
      if (levels >> line & 1 && isLevelTriggered(pin.entry)) this.#send(pin);
      else if (injected >> line & 1 && this.#send(pin)) this.lines.takeInjection(line);
    }
  }

  endInterrupt(vector: number): void {
    for (const pin of this.#table) if ((pin.entry & VECTOR) === vector) pin.entry &= ~REMOTE_IRR;
  }

  read(offset: number): number {
    if (offset === WINDOW.select) return this.#selected;
    if (offset !== WINDOW.data) return 0;
    if (this.#selected === REGISTER.version) return LINE_COUNT - 1 << 16 | IO_APIC.version;
    if (this.#selected <= REGISTER.arbitration) return this.#id << 24;
    const pin = this.#selectedPin();
    if (!pin) return 0;
    return this.#selected & 1 ? pin.destination << 24 : pin.entry;
  }

  write(offset: number, value: number): void {
    if (offset === WINDOW.select) this.#selected = value & 0xff;
    else if (offset === WINDOW.eoi) this.endInterrupt(value & VECTOR);
    else if (offset === WINDOW.data) this.#writeSelected(value);
    this.lines.changed();
  }

  save(): unknown {
    return {
      id: this.#id,
      selected: this.#selected,
      table: structuredClone(this.#table),
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.#id = state.id;
    this.#selected = state.selected;
    this.#table = state.table;
  }

  describe(): unknown {
    const unmasked = this.#table.flatMap(({ entry, destination }, pin) =>
      entry & MASKED ? [] : {
        pin,
        vector: entry & VECTOR,
        destination,
        trigger: isLevelTriggered(entry) ? "level" : "edge",
        awaitsEoi: (entry & REMOTE_IRR) !== 0,
      }
    );
    return { id: this.#id, unmasked };
  }

  #selectedPin(): Redirection | undefined {
    return this.#table[(this.#selected - REGISTER.table) >> 1];
  }

  #writeSelected(value: number): void {
    if (this.#selected === REGISTER.id) this.#id = value >>> 24 & 0xf;
    const pin = this.#selectedPin();
    if (!pin) return;
    if (this.#selected & 1) pin.destination = value >>> 24;
    // Kernels clear a stuck remote IRR by making the pin edge-triggered for a moment.
    else pin.entry = value & WRITABLE | (isLevelTriggered(value) ? pin.entry & REMOTE_IRR : 0);
  }

  #send(pin: Redirection): boolean {
    const accepted = this.lapic.receive(pin.entry, pin.destination);
    if (accepted && isLevelTriggered(pin.entry)) pin.entry |= REMOTE_IRR;
    return accepted;
  }
}

export const ioapic: Module = defineModule({
  name: "ioapic",
  provides: ["ioapic"],
  needs: ["irq-lines", "lapic"],
  setup(vm: Machine): ModuleInstance {
    const lines = vm.service<IrqLines>("irq-lines");
    const lapic = vm.service<LocalApic>("lapic");
    const chip = new IoApic(lines, lapic);
    lines.addReceiver(chip);
    lapic.onLevelEoi = (vector) => chip.endInterrupt(vector);
    vm.bus.mapMemory(IO_APIC.address, WINDOW.size, apicWindow(chip));
    vm.provide("ioapic", chip);
    return chip;
  },
});
