/** One PCI function's configuration space (PCI Local Bus 3.0, chapter 6), on any board. */

import { viewOf } from "../../runtime/bytes.ts";
import { hex } from "../../runtime/format.ts";
import type { AccessSize, Bus, BusHandler } from "../../runtime/machine.ts";
import type { InterruptLine } from "../../runtime/roles.ts";
import { gather, pack, scatter, u16, u32, withBits } from "../bytes.ts";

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
  /** Finds room for a BAR. */
  place(bar: Bar): number;
}

const CONFIG_SIZE = 256;
const COMMAND = 0x04;
const STATUS = 0x06;
const REVISION = 0x08;
const CACHE_LINE_SIZE = 0x0c;
const FIRST_BAR = 0x10;
const SUBSYSTEM_VENDOR = 0x2c;
const CAPABILITY_POINTER = 0x34;
const INTERRUPT_LINE = 0x3c;
const FIRST_CAPABILITY = 0x40;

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

export class PciFunction {
  readonly #config = new Uint8Array(CONFIG_SIZE);
  readonly #view = viewOf(this.#config);
  /** For each byte, the bits that the guest may change. */
  readonly #writable = new Uint8Array(CONFIG_SIZE);
  readonly #liveRegisters: { start: number; end: number; handler: BusHandler }[] = [];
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
    description.bars?.forEach((bar, index) => bar && this.#addBar(bar, FIRST_BAR + 4 * index));
    this.#addCapabilities(description.capabilities ?? []);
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
    const live = this.#liveRegisters.find(({ start, end }) => offset >= start && offset < end);
    if (live) return live.handler.read(offset - live.start, size);
    return gather(offset, size, (at) => this.#config[at] ?? 0);
  }

  write(offset: number, size: AccessSize, value: number): void {
    const live = this.#liveRegisters.find(({ start, end }) => offset >= start && offset < end);
    if (live) return live.handler.write(offset - live.start, size, value);
    const wasBusMaster = this.isBusMaster;
    scatter(offset, size, value, (at, byte) => {
      this.#config[at] = this.#config[at] & ~this.#writable[at] | byte & this.#writable[at];
    });
    this.#mapBars();
    this.#driveInterrupt();
    if (this.isBusMaster && !wasBusMaster) this.description.onBusMaster?.();
  }

  describe(): unknown {
    const { name, vendor, device, bars = [] } = this.description;
    return {
      slot: this.slot.number,
      name,
      vendor: hex(vendor, 4),
      device: hex(device, 4),
      command: hex(this.#command, 4),
      irq: this.slot.interrupt?.irq,
      bars: bars.flatMap((bar, index) =>
        bar ? { index, space: bar.space, address: hex(this.#barAddress(index, bar)) } : []
      ),
    };
  }

  get #command(): number {
    return this.#view.getUint16(COMMAND, true);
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
    for (const { id, body, registers } of capabilities) {
      const entry = pack(id, 0, body);
      const end = offset + entry.length;
      this.#config[STATUS] |= STATUS_CAPABILITIES;
      this.#config[link] = offset;
      this.#config.set(entry, offset);
      if (registers) {
        const { from, handler } = registers;
        this.#liveRegisters.push({ start: offset + from, end, handler });
      }
      link = offset + 1;
      offset = end + 3 & ~3;
    }
  }

  #mapBars(): void {
    this.description.bars?.forEach((bar, index) => {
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
    this.slot.interrupt?.line.set(asserted && !this.isInterruptDisabled);
  }
}
