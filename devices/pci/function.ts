/** One PCI function's configuration space (PCI Local Bus 3.0, chapter 6), on any board. */

import { viewOf } from "../../runtime/bytes.ts";
import { hex } from "../../runtime/format.ts";
import type { AccessSize, Bus, BusHandler } from "../../runtime/machine.ts";
import type { InterruptLine } from "../../runtime/roles.ts";
import { saved } from "../../runtime/saved.ts";
import { alignUp } from "../../runtime/size.ts";
import { gather, pack, scatter, u16, u32, withBits } from "../bytes.ts";
import { type Message, Msix, MSIX_CAPABILITY, MSIX_CONTROL } from "./msix.ts";

/** A range that a base address register places. Its size is a power of two. */
export interface Bar {
  readonly space: "port" | "memory";
  readonly size: number;
  readonly handler: BusHandler;
}

/** An entry in the capability list. Offsets count from its id, so `body` starts at 2. */
export interface Capability {
  readonly id: number;
  readonly body: Uint8Array;
  /** Serves everything from offset `from` on, in place of the fixed bytes of `body`. */
  readonly registers?: { readonly from: number; readonly handler: BusHandler };
  /** Told of a write to its fixed bytes. */
  onWrite?(): void;
}

export interface PciDescription {
  readonly name: string;
  readonly vendor: number;
  readonly device: number;
  readonly revision: number;
  /** Class, subclass and programming interface. */
  readonly classCode: number;
  readonly subsystemVendor?: number;
  readonly subsystem?: number;
  readonly bars?: readonly (Bar | undefined)[];
  readonly capabilities?: readonly Capability[];
  /** Gives it MSI-X, with the table in a BAR that `bars` leaves free. */
  readonly msix?: { readonly bar: number; readonly vectors: number };
  /** Told when the guest lets the function reach memory again. */
  onBusMaster?(): void;
}

/** The service `pci`. */
export interface PciBus {
  /** Plugs a function into the next free slot, with its BARs placed and its INTA wired. */
  attach(description: PciDescription): PciFunction;
}

/** What the board gives a function. */
export interface PciSlot {
  readonly number: number;
  readonly interrupt?: { readonly irq: number; readonly line: InterruptLine };
  /** Carries a message-signalled interrupt, if the board can. */
  send?(message: Message): void;
  /** Finds room for a BAR. */
  place(bar: Bar): number;
}

const CONFIG_SIZE = 256;
const COMMAND = 0x04;
const STATUS = 0x06;
const REVISION = 0x08;
const CACHE_LINE_SIZE = 0x0c;
export const FIRST_BAR = 0x10;
const SUBSYSTEM_VENDOR = 0x2c;
export const CAPABILITY_POINTER = 0x34;
const INTERRUPT_LINE = 0x3c;
const FIRST_CAPABILITY = 0x40;
/** MSI-X is the first capability, if there is one. */
const MESSAGE_CONTROL = FIRST_CAPABILITY + 2;

const DECODES = { port: 1 << 0, memory: 1 << 1 };
const BUS_MASTER = 1 << 2;
const PARITY_AND_SERR = 1 << 6 | 1 << 8;
const INTX_DISABLE = 1 << 10;
const ENABLED = DECODES.port | DECODES.memory | BUS_MASTER;
const STATUS_INTERRUPT = 1 << 3;
const STATUS_CAPABILITIES = 1 << 4;
const BAR_IS_PORT = 1;
const PIN_INTA = 1;
const SPACE_END = { port: 0x1_0000, memory: 0xffff_ffff };

const STATE = saved.object({ config: saved.bytes(CONFIG_SIZE), msix: saved.unchecked });

export class PciFunction {
  readonly msix: Msix | undefined;
  readonly #bars: (Bar | undefined)[];
  readonly #config = new Uint8Array(CONFIG_SIZE);
  readonly #view = viewOf(this.#config);
  /** For each byte, the bits that the guest may change. */
  readonly #writable = new Uint8Array(CONFIG_SIZE);
  readonly #capabilities: (Capability & { start: number; end: number })[] = [];
  readonly #mappings: ({ address: number; mapping: Disposable } | undefined)[] = [];

  constructor(
    private readonly bus: Bus,
    readonly slot: PciSlot,
    private readonly description: PciDescription,
  ) {
    const { vendor, device, revision, classCode, subsystemVendor = 0, subsystem = 0 } = description;
    this.#config.set(pack(u16(vendor), u16(device), u16(ENABLED)));
    this.#config.set(u32(classCode * 256 + revision), REVISION);
    this.#config.set(pack(u16(subsystemVendor), u16(subsystem)), SUBSYSTEM_VENDOR);
    if (slot.interrupt) this.#config.set([slot.interrupt.irq, PIN_INTA], INTERRUPT_LINE);
    this.#writable.set(u16(ENABLED | PARITY_AND_SERR | INTX_DISABLE), COMMAND);
    this.#writable.set([0xff, 0xff], CACHE_LINE_SIZE); // and the latency timer
    this.#writable[INTERRUPT_LINE] = 0xff;
    this.#bars = [...description.bars ?? []];
    const capabilities = [...description.capabilities ?? []];
    if (description.msix) {
      const { bar, vectors } = description.msix;
      const msix = this.msix = new Msix(vectors, {
        control: () => this.#view.getUint16(MESSAGE_CONTROL, true),
        maySend: () => this.isBusMaster,
        send: (message) => slot.send?.(message),
      });
      this.#bars[bar] = { space: "memory", size: msix.barSize, handler: msix };
      this.#writable.set(u16(MSIX_CONTROL.enabled | MSIX_CONTROL.masked), MESSAGE_CONTROL);
      capabilities.unshift({ id: MSIX_CAPABILITY, body: msix.capabilityBody(bar) });
    }
    this.#bars.forEach((bar, index) => bar && this.#addBar(bar, FIRST_BAR + 4 * index));
    this.#addCapabilities(capabilities);
    this.#mapBars();
  }

  /** Whether it may read and write guest memory. */
  get isBusMaster(): boolean {
    return (this.#command & BUS_MASTER) !== 0;
  }

  get isInterruptDisabled(): boolean {
    return (this.#command & INTX_DISABLE) !== 0;
  }

  setInterrupt(high: boolean): void {
    this.#config[STATUS] = withBits(this.#config[STATUS], STATUS_INTERRUPT, high);
    this.#driveInterrupt();
  }

  read(offset: number, size: AccessSize): number {
    const live = this.#liveRegisters(offset);
    if (live) return live.handler.read(live.offset, size);
    return gather(offset, size, (at) => this.#config[at] ?? 0);
  }

  write(offset: number, size: AccessSize, value: number): void {
    const live = this.#liveRegisters(offset);
    if (live) return live.handler.write(live.offset, size, value);
    this.#capabilityAt(offset)?.onWrite?.();
    const wasBusMaster = this.isBusMaster;
    scatter(offset, size, value, (at, byte) => this.#store(at, byte, this.#writable[at]));
    this.#mapBars();
    this.#driveInterrupt();
    this.msix?.sendPending();
    if (this.isBusMaster && !wasBusMaster) this.description.onBusMaster?.();
  }

  save(): unknown {
    return { config: this.#config.slice(), msix: this.msix?.save() };
  }

  /** Takes only the bits that can change, so a snapshot cannot make it another device. */
  restore(untrusted: unknown): void {
    const { config, msix } = STATE(untrusted);
    config.forEach((byte, at) => {
      this.#store(at, byte, at === STATUS ? STATUS_INTERRUPT : this.#writable[at]);
    });
    this.msix?.restore(msix);
    this.#mapBars();
  }

  describe(): unknown {
    const { name, vendor, device } = this.description;
    return {
      slot: this.slot.number,
      name,
      vendor: hex(vendor, 4),
      device: hex(device, 4),
      command: hex(this.#command, 4),
      irq: this.slot.interrupt?.irq,
      msix: this.msix?.isEnabled,
      bars: this.#bars.flatMap((bar, index) =>
        bar ? { index, space: bar.space, address: hex(this.#barAddress(index, bar)) } : []
      ),
    };
  }

  get #command(): number {
    return this.#view.getUint16(COMMAND, true);
  }

  #store(at: number, byte: number, mask: number): void {
    this.#config[at] = this.#config[at] & ~mask | byte & mask;
  }

  #capabilityAt(offset: number): Capability & { start: number } | undefined {
    return this.#capabilities.find(({ start, end }) => offset >= start && offset < end);
  }

  #liveRegisters(at: number): { handler: BusHandler; offset: number } | undefined {
    const { start = 0, registers } = this.#capabilityAt(at) ?? {};
    if (!registers || at < start + registers.from) return undefined;
    return { handler: registers.handler, offset: at - start - registers.from };
  }

  #barAddress(index: number, bar: Bar): number {
    return (this.#view.getUint32(FIRST_BAR + 4 * index, true) & -bar.size) >>> 0;
  }

  #addBar(bar: Bar, offset: number): void {
    this.#config.set(u32(this.slot.place(bar) + (bar.space === "port" ? BAR_IS_PORT : 0)), offset);
    this.#writable.set(u32(-bar.size >>> 0), offset);
  }

  #addCapabilities(capabilities: readonly Capability[]): void {
    let link = CAPABILITY_POINTER;
    let offset = FIRST_CAPABILITY;
    for (const capability of capabilities) {
      const entry = pack(capability.id, 0, capability.body);
      const end = offset + entry.length;
      this.#config[STATUS] |= STATUS_CAPABILITIES;
      this.#config[link] = offset;
      this.#config.set(entry, offset);
      this.#capabilities.push({ ...capability, start: offset, end });
      link = offset + 1;
      offset = alignUp(end, 4);
    }
  }

  #mapBars(): void {
    this.#bars.forEach((bar, index) => {
      if (!bar) return;
      const address = this.#barAddress(index, bar);
      // A BAR that is being sized holds all ones, which is no address.
      const decodes = (this.#command & DECODES[bar.space]) !== 0 && address !== 0 &&
        address + bar.size <= SPACE_END[bar.space];
      if (decodes && this.#mappings[index]?.address === address) return;
      this.#mappings[index]?.mapping[Symbol.dispose]();
      this.#mappings[index] = decodes ? { address, mapping: this.#map(bar, address) } : undefined;
    });
  }

  #map({ space, size, handler }: Bar, address: number): Disposable {
    return space === "port"
      ? this.bus.mapPorts(address, size, handler)
      : this.bus.mapMemory(address, size, handler);
  }

  #driveInterrupt(): void {
    const asserted = (this.#config[STATUS] & STATUS_INTERRUPT) !== 0;
    this.slot.interrupt?.line.set(asserted && !this.isInterruptDisabled && !this.msix?.isEnabled);
  }
}
