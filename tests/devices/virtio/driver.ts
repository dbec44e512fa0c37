/** A virtio driver for tests, written from the specification. It uses only the bus and memory. */

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { setImmediate } from "node:timers/promises";
import type { AccessSize, Machine } from "../../../runtime/machine.ts";

export const [NEXT, WRITE, INDIRECT] = [1, 2, 4];
export const [INDIRECT_DESC, EVENT_IDX, VERSION_1] = [28, 29, 32];
export const DESCRIPTORS = 0x100000;
export const AVAIL = DESCRIPTORS + 0x1000;
export const USED = DESCRIPTORS + 0x2000;
export const QUEUE_SIZE = 256;
const BUFFERS = 0x200000;

export function pciConfig(vm: Machine, slot: number) {
  const select = (offset: number) => {
    vm.bus.out(0xcf8, 4, 0x80000000 + (slot << 11) + (offset & 0xfc));
    return 0xcfc + (offset & 3);
  };
  return {
    read: (offset: number, size: AccessSize = 4) => vm.bus.in(select(offset), size),
    write: (offset: number, size: AccessSize, value: number) =>
      vm.bus.out(select(offset), size, value),
  };
}

export async function until(condition: () => unknown) {
  const deadline = Date.now() + 20_000;
  while (!condition()) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${condition}`);
    await setImmediate();
  }
}

function legacyInterface({ bus }: Machine, config: ReturnType<typeof pciConfig>) {
  const port = config.read(0x10) & ~3;
  return {
    status: () => bus.in(port + 18, 1),
    setStatus: (status: number) => bus.out(port + 18, 1, status),
    offered: (word: number) => word === 0 ? bus.in(port, 4) : 0,
    accept: (word: number, bits: number) => word === 0 && bus.out(port + 4, 4, bits),
    enableQueue: (address = DESCRIPTORS) => bus.out(port + 8, 4, address / 4096),
    notify: (queue = 0) => bus.out(port + 16, 2, queue),
    isr: () => bus.in(port + 19, 1),
    deviceConfig: (offset: number) => bus.in(port + 20 + offset, 4),
  };
}

/** Where each virtio capability is in configuration space, by its type. */
export function capabilities(config: ReturnType<typeof pciConfig>) {
  const found: number[] = [];
  for (let at = config.read(0x34, 1); at; at = config.read(at + 1, 1)) {
    found[config.read(at + 3, 1)] = at;
  }
  return found;
}

function modernInterface({ bus }: Machine, config: ReturnType<typeof pciConfig>) {
  const [, common, notify, isr, device] = capabilities(config).map((at) =>
    config.read(0x10 + 4 * config.read(at + 4, 1)) + config.read(at + 8)
  );
  return {
    status: () => bus.read(common + 20, 1),
    setStatus: (status: number) => bus.write(common + 20, 1, status),
    offered: (word: number) => (bus.write(common, 4, word), bus.read(common + 4, 4)),
    accept(word: number, bits: number) {
      bus.write(common + 8, 4, word);
      bus.write(common + 12, 4, bits);
    },
    enableQueue(address = DESCRIPTORS, size = QUEUE_SIZE) {
      bus.write(common + 24, 2, size);
      [address, AVAIL, USED].forEach((area, index) => {
        bus.write(common + 32 + 8 * index, 4, area);
        bus.write(common + 36 + 8 * index, 4, Math.floor(area / 2 ** 32));
      });
      bus.write(common + 28, 2, 1);
    },
    notify: (queue = 0) => bus.write(notify + 4 * queue, 2, queue),
    isr: () => bus.read(isr, 1),
    deviceConfig: (offset: number) => bus.read(device + offset, 4),
  };
}

/** Bytes for the device to read, or a number of bytes for it to write. */
export type Part = Uint8Array | number;
export type Descriptor = [address: number, length: number, flags: number, next?: number];
export type Driver = ReturnType<typeof driver>;

export function driver(vm: Machine, { legacy = false, slot = 1 } = {}) {
  const { memory } = vm;
  const config = pciConfig(vm, slot);
  const device = (legacy ? legacyInterface : modernInterface)(vm, config);
  let free = BUFFERS;
  const allocate = (length: number) => (free += length + 16) - length;
  const usedIndex = () => memory.readInt(USED + 2, 2);

  const setDescriptors = (list: Descriptor[], table = DESCRIPTORS) =>
    list.forEach(([address, length, flags, next = 0], index) => {
      const words = [address, Math.floor(address / 2 ** 32), length, next << 16 | flags];
      memory.write(table + 16 * index, new Uint8Array(Uint32Array.from(words).buffer));
    });

  const offerHead = (head: number) => {
    const index = memory.readInt(AVAIL + 2, 2);
    memory.writeInt(AVAIL + 4 + 2 * (index % QUEUE_SIZE), 2, head);
    memory.writeInt(AVAIL + 2, 2, index + 1);
  };

  /** Returns a function that reads what is in the writable parts. */
  const offer = (parts: Part[], { head = 0, indirect = false } = {}) => {
    const list = parts.map((part, index): Descriptor => {
      const writable = typeof part === "number";
      const bytes = writable ? new Uint8Array(part).fill(0xee) : part;
      const address = allocate(bytes.length);
      memory.write(address, bytes);
      const flags = (writable ? WRITE : 0) | (index < parts.length - 1 ? NEXT : 0);
      return [address, bytes.length, flags, (indirect ? 0 : head) + index + 1];
    });
    const table = allocate(16 * list.length);
    setDescriptors(list, table);
    setDescriptors(
      indirect ? [[table, 16 * list.length, INDIRECT]] : list,
      DESCRIPTORS + 16 * head,
    );
    offerHead(head);
    const writable = list.filter(([, , flags]) => flags & WRITE);
    return () => new Uint8Array(Buffer.concat(writable.map(([at, size]) => memory.read(at, size))));
  };

  const negotiate = (features: number[]) => {
    device.setStatus(0);
    device.setStatus(3);
    memory.write(DESCRIPTORS, new Uint8Array(0x3000));
    for (const word of [0, 1]) {
      const bits = features.filter((bit) => bit >> 5 === word);
      device.accept(word, bits.reduce((mask, bit) => mask | 1 << bit, 0));
    }
    if (!legacy) device.setStatus(11);
  };

  return {
    ...{ ...device, config, usedIndex, setDescriptors, offerHead, offer, negotiate },
    start(features: number[] = []) {
      negotiate([...features, VERSION_1]);
      device.enableQueue();
      device.setStatus(device.status() | 4);
      return this;
    },
    /** Resolves to what the device wrote, and the length that it reported. */
    async request(parts: Part[], options = {}) {
      const index = usedIndex();
      free = BUFFERS;
      const written = offer(parts, options);
      device.notify();
      await until(() => usedIndex() !== index);
      return { bytes: written(), length: memory.readInt(USED + 8 + 8 * (index % QUEUE_SIZE), 4) };
    },
  };
}
