import type { Vm } from "@ringside/vm";
import type { Queue } from "../05-bugs.ts";

const REGISTER = {
  magic: 0x00,
  version: 0x04,
  deviceId: 0x08,
  offered: 0x10,
  offeredWord: 0x14,
  features: 0x20,
  featuresWord: 0x24,
  queue: 0x30,
  queueLimit: 0x34,
  queueSize: 0x38,
  queueReady: 0x44,
  status: 0x70,
  descriptors: 0x80,
  available: 0x90,
  used: 0xa0,
};
const ACKNOWLEDGE = 1, DRIVER = 2, DRIVER_OK = 4, FEATURES_OK = 8;

/** The first: the handshake with a device whose registers lie at `base`. */
export function start(vm: Vm, base: number): void {
  const read = (register: number): number => vm.bus.read(base + register, 4);
  const write = (register: number, value: number): void => vm.bus.write(base + register, 4, value);
  // Mended: each bit of the status is added to those before it.
  const announce = (bit: number): void => write(REGISTER.status, read(REGISTER.status) | bit);

  if (![REGISTER.magic, REGISTER.version, REGISTER.deviceId].every(read)) throw new Error("absent");
  write(REGISTER.status, 0);
  while (read(REGISTER.status) !== 0);
  announce(ACKNOWLEDGE);
  announce(DRIVER);
  // Only feature 32, VERSION_1.
  write(REGISTER.offeredWord, 1);
  write(REGISTER.featuresWord, 1);
  write(REGISTER.features, read(REGISTER.offered) & 1);
  announce(FEATURES_OK);
  if (!(read(REGISTER.status) & FEATURES_OK)) throw new Error("the features were refused");

  write(REGISTER.queue, 0);
  write(REGISTER.queueSize, read(REGISTER.queueLimit));
  write(REGISTER.descriptors, 0x1000);
  write(REGISTER.available, 0x2000);
  write(REGISTER.used, 0x3000);
  write(REGISTER.queueReady, 1);
  announce(DRIVER_OK);
}

/** The second: writes 512 bytes to a disk. A write is a request of type 1. */
export async function writeSector(
  vm: Vm,
  queue: Queue,
  sector: number,
  bytes: Uint8Array,
): Promise<void> {
  const [header, data, status] = [queue.scratch, queue.scratch + 16, queue.scratch + 528];
  vm.memory.writeInt(header, 4, 1);
  vm.memory.writeInt(header + 8, 4, sector);
  vm.memory.write(data, bytes);
  queue.submit([
    { address: header, length: 16, writable: false },
    // Mended: in a write to the disk, the device reads the data.
    { address: data, length: 512, writable: false },
    { address: status, length: 1, writable: true },
  ]);
  await queue.interrupt();
  if (vm.memory.readInt(status, 1) !== 0) throw new Error(`cannot write sector ${sector}`);
}

/**
 * The third: reads from an entropy source. It has accepted the feature EVENT_IDX, so the device
 * interrupts only as the used ring's index moves past `used_event`: two bytes that follow the
 * available ring's entries.
 */
export async function randomBytes(vm: Vm, queue: Queue, length: number): Promise<Uint8Array> {
  const usedEvent = queue.available + 4 + 2 * queue.size;
  const usedIndex = vm.memory.readInt(queue.used + 2, 2);
  // Mended: an index counts on past the size of the ring. Only a position in it wraps.
  vm.memory.writeInt(usedEvent, 2, usedIndex);
  queue.submit([{ address: queue.scratch, length, writable: true }]);
  await queue.interrupt();
  return vm.memory.read(queue.scratch, length);
}
