/** One virtio device on a bare board, for the exercises in which the answer is the driver. */

import { setTimeout as sleep } from "node:timers/promises";
import { blk, type Device, type Finding, type Module, Vm } from "../../../mod.ts";
import { type Exam, Mismatch } from "../exam.ts";

export const SECTOR_SIZE = 512;
export const SECTORS = 64;
/** So small a ring soon wraps round. */
export const WIRING = { transport: "mmio", queueSize: 8 } as const;
/** RAM that nothing else uses. */
export const SCRATCH = 0x10000;

/** Of virtio over MMIO (section 4.2.2). */
const REGISTER = {
  identity: [0x00, 0x04, 0x08],
  offered: 0x10,
  offeredWord: 0x14,
  features: 0x20,
  featuresWord: 0x24,
  queue: 0x30,
  queueLimit: 0x34,
  queueSize: 0x38,
  queueReady: 0x44,
  doorbell: 0x50,
  causes: 0x60,
  acknowledge: 0x64,
  status: 0x70,
  areas: [0x80, 0x90, 0xa0],
};
const STATUS = { acknowledge: 1, driver: 2, driverOk: 4, featuresOk: 8 };
/** In the first word of features, and in the second. */
const EVENT_IDX = 1 << 29, VERSION_1 = 1;
const AREA_SIZE = 0x1000;
const DESCRIPTOR = { size: 16, address: 0, length: 8, flags: 12, next: 14 };
const FLAG = { next: 1, write: 2 };
const AVAILABLE = { index: 2, entries: 4, entrySize: 2 };

interface Buffer {
  readonly address: number;
  readonly length: number;
  readonly writable: boolean;
}

export function createBench(device: Module): Promise<Vm> {
  return Vm.create({ memory: "4M", modules: [device] });
}

/** A disk of random bytes. What is written to it lands in `image`. */
export async function createDisk(exam: Exam): Promise<{ vm: Vm; image: Uint8Array }> {
  const image = exam.bytes(SECTORS * SECTOR_SIZE);
  return { vm: await createBench(blk({ ...WIRING, data: image })), image };
}

export function sectorOf(image: Uint8Array, sector: number, count: number = 1): Uint8Array {
  return image.subarray(sector * SECTOR_SIZE, (sector + count) * SECTOR_SIZE);
}

function describe(findings: readonly Finding[]): string {
  return findings.map(({ rule, message }) => `${rule}: ${message}`).join("\n");
}

export function expectNoFindings({ findings }: Vm): void {
  if (findings.length > 0) throw new Mismatch("no rule of virtio to be broken", describe(findings));
}

function registersOf({ bus, devices: [{ transport }] }: Vm): {
  read: (register: number) => number;
  write: (register: number, value: number) => void;
} {
  return {
    read: (register) => bus.read(transport.base! + register, 4),
    write: (register, value) => bus.write(transport.base! + register, 4, value),
  };
}

/** The device's first queue, which is set up already. The starters declare what they use of it. */
export class BenchQueue {
  readonly size: number;
  readonly descriptors: number;
  readonly available: number;
  readonly used: number;
  readonly doorbell: number;
  readonly scratch = SCRATCH;
  readonly #vm: Vm;
  readonly #device: Device;
  #interruptsHeard = 0;

  /** Does the handshake. `virtioDriver` would also tend the ring, which is the answer's job. */
  static start(vm: Vm, { eventIndex = false }: { eventIndex?: boolean } = {}): BenchQueue {
    const { read, write } = registersOf(vm);
    const announce = (bit: number): void => write(REGISTER.status, read(REGISTER.status) | bit);
    REGISTER.identity.forEach(read);
    write(REGISTER.status, 0);
    announce(STATUS.acknowledge);
    announce(STATUS.driver);
    [eventIndex ? EVENT_IDX : 0, VERSION_1].forEach((bits, word) => {
      write(REGISTER.offeredWord, word);
      write(REGISTER.featuresWord, word);
      write(REGISTER.features, read(REGISTER.offered) & bits);
    });
    announce(STATUS.featuresOk);
    read(REGISTER.status);
    write(REGISTER.queue, 0);
    write(REGISTER.queueSize, read(REGISTER.queueLimit));
    REGISTER.areas.forEach((register, index) => write(register, (index + 1) * AREA_SIZE));
    write(REGISTER.queueReady, 1);
    announce(STATUS.driverOk);
    return new BenchQueue(vm);
  }

  constructor(vm: Vm) {
    [this.#vm, this.#device] = [vm, vm.devices[0]];
    const { size, areas } = this.#device.queue(0).inspect();
    this.size = size;
    [this.descriptors, this.available, this.used] = [areas.descriptor, areas.driver, areas.device];
    this.doorbell = this.#device.transport.base! + REGISTER.doorbell;
  }

  /** Offers a chain, from descriptor 0, and notifies. */
  submit(buffers: readonly Buffer[]): void {
    const { memory, bus } = this.#vm;
    buffers.forEach(({ address, length, writable }, index) => {
      const at = this.descriptors + index * DESCRIPTOR.size;
      const flags = (index + 1 < buffers.length ? FLAG.next : 0) | (writable ? FLAG.write : 0);
      memory.writeInt(at + DESCRIPTOR.address, 4, address);
      memory.writeInt(at + DESCRIPTOR.length, 4, length);
      memory.writeInt(at + DESCRIPTOR.flags, 2, flags);
      memory.writeInt(at + DESCRIPTOR.next, 2, index + 1);
    });
    // The entries of the available ring are all 0 already.
    const index = this.available + AVAILABLE.index;
    memory.writeInt(index, 2, memory.readInt(index, 2) + 1);
    bus.write(this.doorbell, 4, 0);
  }

  /** Or else a driver that always uses descriptor 0 need never find its place in the ring. */
  spoilEntries(): void {
    const junk = new Uint8Array(this.size * AVAILABLE.entrySize).fill(0xff);
    this.#vm.memory.write(this.available + AVAILABLE.entries, junk);
  }

  /** Waits for the next interrupt. Where a real driver would hang, this says why. */
  async interrupt(): Promise<void> {
    const queue = this.#device.queue(0);
    do await sleep(0); while (queue.inspect().inFlight.length > 0);
    expectNoFindings(this.#vm);
    const { interrupts } = queue.inspect().counts;
    if (interrupts === this.#interruptsHeard) {
      const why = describe(this.#device.diagnose()) || "the device has been given nothing to do";
      throw new Mismatch("an interrupt", `the driver would wait for ever. ${why}`);
    }
    this.#interruptsHeard = interrupts;
    const { read, write } = registersOf(this.#vm);
    write(REGISTER.acknowledge, read(REGISTER.causes));
  }

  get served(): number {
    return this.#device.queue(0).inspect().counts.used;
  }
}
