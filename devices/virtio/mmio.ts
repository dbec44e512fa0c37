/** Virtio over MMIO (section 4.2): version 2, and the legacy version 1. */

import { hex } from "../../runtime/format.ts";
import type { AccessSize, BusHandler } from "../../runtime/machine.ts";
import type { InterruptLine } from "../../runtime/roles.ts";
import { saved } from "../../runtime/saved.ts";
import type { Wiring } from "../pc/interrupt-tracer.ts";
import type { Problem } from "./definition.ts";
import { CAUSE, isPowerOfTwo, LEGACY_PAGE_SIZE, VIRTIO_VENDOR } from "./protocol.ts";
import { QueueSelector, type Register, RegisterTable } from "./registers.ts";
import type { DeviceCore, Transport } from "./transport.ts";
import { diagnoseLine } from "./wiring.ts";

/** The offsets of the registers, by their names in the specification. */
export const MMIO = {
  MagicValue: 0x00,
  Version: 0x04,
  DeviceID: 0x08,
  VendorID: 0x0c,
  DeviceFeatures: 0x10,
  DeviceFeaturesSel: 0x14,
  DriverFeatures: 0x20,
  DriverFeaturesSel: 0x24,
  GuestPageSize: 0x28,
  QueueSel: 0x30,
  QueueNumMax: 0x34,
  QueueNum: 0x38,
  QueueAlign: 0x3c,
  QueuePFN: 0x40,
  QueueReady: 0x44,
  QueueNotify: 0x50,
  InterruptStatus: 0x60,
  InterruptACK: 0x64,
  Status: 0x70,
  QueueDesc: 0x80,
  QueueDriver: 0x90,
  QueueDevice: 0xa0,
  SHMSel: 0xac,
  SHMLenLow: 0xb0,
  SHMLenHigh: 0xb4,
  SHMBaseLow: 0xb8,
  SHMBaseHigh: 0xbc,
  QueueReset: 0xc0,
  ConfigGeneration: 0xfc,
  Config: 0x100,
} as const;

export const MMIO_AREAS = ["QueueDesc", "QueueDriver", "QueueDevice"] as const;

type Name = keyof typeof MMIO;
type Registers = Partial<Record<Name, Pick<Register, "read" | "write">>>;

/** "virt". */
const MAGIC = 0x7472_6976;
const NO_SHARED_MEMORY = 0xffff_ffff;
const IDENTITY = ["MagicValue", "Version", "DeviceID"] as const;

const STATE = saved.object({
  /** The selectors are undefined until they are written. */
  offeredSelect: saved.optional(saved.u32),
  driverSelect: saved.optional(saved.u32),
  pageSize: saved.u32,
  alignment: saved.u32,
  identityUnread: saved.list(saved.oneOf(...IDENTITY), 0, IDENTITY.length),
  /** The causes that InterruptStatus has shown since they were last acknowledged. */
  causesShown: saved.u8,
});
const SAVED = saved.object({
  state: STATE,
  queueSelect: saved.u32,
  unconfirmedQueue: saved.optional(saved.u32),
});

/** Where the board has put a device. */
export interface MmioPlace {
  readonly base: number;
  readonly irq: number;
  readonly line: InterruptLine;
  readonly wiring: Wiring;
}

export class MmioTransport implements Transport, BusHandler {
  readonly base: number;
  readonly irq: number;
  readonly serves: "legacy" | "modern";
  readonly #selector: QueueSelector;
  readonly #table: RegisterTable;
  #state: ReturnType<typeof STATE> = {
    offeredSelect: undefined,
    driverSelect: undefined,
    pageSize: 0,
    alignment: 0,
    identityUnread: [...IDENTITY],
    causesShown: 0,
  };

  constructor(
    private readonly place: MmioPlace,
    private readonly core: DeviceCore,
    readonly kind: "mmio" | "mmio-legacy",
  ) {
    const isLegacy = kind === "mmio-legacy";
    const selector = this.#selector = new QueueSelector(core);
    this.base = place.base;
    this.irq = place.irq;
    this.serves = isLegacy ? "legacy" : "modern";
    const named = {
      ...this.#shared(isLegacy ? 1 : 2),
      ...isLegacy ? this.#legacy() : this.#modern(),
    };
    const addresses = selector.addressRegisters(MMIO_AREAS, MMIO_AREAS.map((name) => MMIO[name]))
      .map((register) => ({ ...register, read: undefined }));
    this.#table = new RegisterTable(core, `the registers of ${kind}`, [
      ...Object.entries(named).map(([name, access]): Register => (
        { name, offset: MMIO[name as Name], size: 4, ...access }
      )),
      ...isLegacy ? [] : [...addresses, selector.resetRegister("QueueReset", MMIO.QueueReset, 4)],
    ]);
  }

  read(offset: number, size: AccessSize): number {
    if (offset < MMIO.Config) return this.#table.read(offset, size);
    return this.core.readConfig(offset - MMIO.Config, size);
  }

  write(offset: number, size: AccessSize, value: number): void {
    if (offset < MMIO.Config) this.#table.write(offset, size, value);
    else this.core.writeConfig(offset - MMIO.Config, size, value);
  }

  mayReachMemory(): boolean {
    return true;
  }

  interrupt(queue: number | undefined): void {
    this.core.addCause(queue);
  }

  setLine(high: boolean): void {
    this.place.line.set(high);
  }

  /** A driver writes GuestPageSize once, before its first reset, so that outlives a reset. */
  reset(queue?: number): void {
    if (queue !== undefined) return;
    this.#selector.index = 0;
    this.#selector.unconfirmed = this.#state.offeredSelect = this.#state.driverSelect = undefined;
  }

  diagnose(): Problem[] {
    return diagnoseLine(this.place.wiring, this.core, this.irq);
  }

  save(): unknown {
    const { index: queueSelect, unconfirmed: unconfirmedQueue } = this.#selector;
    return SAVED({ state: this.#state, queueSelect, unconfirmedQueue });
  }

  restore(untrusted: unknown): void {
    const { state, queueSelect, unconfirmedQueue } = SAVED(untrusted);
    this.#state = state;
    this.#selector.index = queueSelect;
    this.#selector.unconfirmed = unconfirmedQueue;
  }

  #shared(version: number): Registers {
    const { core } = this;
    const selector = this.#selector;
    return {
      MagicValue: { read: () => this.#identify("MagicValue", MAGIC) },
      Version: { read: () => this.#identify("Version", version) },
      DeviceID: { read: () => this.#identify("DeviceID", core.id) },
      VendorID: { read: () => VIRTIO_VENDOR },
      DeviceFeatures: {
        read: () => core.offeredFeatures(this.#word(this.#state.offeredSelect, "DeviceFeatures")),
      },
      DeviceFeaturesSel: { write: (word) => this.#state.offeredSelect = word },
      DriverFeatures: {
        write: (bits) =>
          core.setDriverFeatures(this.#word(this.#state.driverSelect, "DriverFeatures"), bits),
      },
      DriverFeaturesSel: { write: (word) => this.#state.driverSelect = word },
      QueueSel: { write: (index) => selector.index = index },
      QueueNumMax: { read: () => selector.discover() ? core.queueSize : 0 },
      QueueNum: { write: (size) => selector.target()?.configure({ size }) },
      QueueNotify: { write: (index) => core.notify(index) },
      InterruptStatus: { read: () => this.#state.causesShown = core.causes },
      InterruptACK: { write: (causes) => this.#acknowledge(causes) },
      Status: { read: () => core.readStatus(), write: (status) => this.#setStatus(status) },
    };
  }

  #modern(): Registers {
    const selector = this.#selector;
    const none = { read: () => NO_SHARED_MEMORY };
    return {
      QueueReady: {
        read: () => selector.readEnabled(),
        write: (value) => value === 0 ? selector.stop() : selector.enable("QueueReady", value),
      },
      SHMSel: { write: () => {} },
      SHMLenLow: none,
      SHMLenHigh: none,
      SHMBaseLow: none,
      SHMBaseHigh: none,
      ConfigGeneration: { read: () => this.core.readGeneration() },
    };
  }

  #legacy(): Registers {
    return {
      GuestPageSize: { write: (size) => this.#state.pageSize = size },
      QueueAlign: { write: (alignment) => this.#state.alignment = alignment },
      QueuePFN: {
        read: () => this.#selector.readPage(this.#state.pageSize || LEGACY_PAGE_SIZE),
        write: (page) => this.#placeQueue(page),
      },
    };
  }

  #placeQueue(page: number): void {
    const { pageSize, alignment } = this.#state;
    const orDefault = (size: number): number => isPowerOfTwo(size) ? size : LEGACY_PAGE_SIZE;
    if (page !== 0 && !(isPowerOfTwo(pageSize) && isPowerOfTwo(alignment))) {
      const sizes = `GuestPageSize is ${pageSize} and QueueAlign ${alignment}`;
      this.core.breach("mmio-page-size", `QueuePFN was written while ${sizes}`);
    }
    this.#selector.place(page * orDefault(pageSize), orDefault(alignment));
  }

  #identify(register: Name, value: number): number {
    this.#state.identityUnread = this.#state.identityUnread.filter((name) => name !== register);
    return value;
  }

  #word(select: number | undefined, register: Name): number {
    if (select !== undefined) return select;
    this.core.breach("mmio-select-not-written", `${register} was used before ${register}Sel`);
    return 0;
  }

  #acknowledge(causes: number): void {
    const what = `${hex(causes)} was written to InterruptACK`;
    if (causes & ~(CAUSE.queue | CAUSE.config)) this.core.breach("mmio-ack-bits", what);
    else if (causes & this.core.causes & ~this.#state.causesShown) {
      this.core.breach("mmio-ack-unread", `${what}, clearing a cause that was never read`);
    }
    this.#state.causesShown &= ~causes;
    this.core.takeCauses(causes);
  }

  #setStatus(status: number): void {
    const unread = status === 0 ? [] : this.#state.identityUnread.splice(0);
    if (unread.length > 0) {
      const what = `the status was set before a read of ${unread.join(", ")}`;
      this.core.breach("mmio-identity-not-read", what);
    }
    this.core.setStatus(status);
  }
}
