/** Drives a device register by register. The numbers are the specification's, not the product's. */

import { setImmediate } from "node:timers/promises";
import type { Chain, TransportKind } from "../../../devices/virtio/definition.ts";
import { virtioDevice } from "../../../devices/virtio/device.ts";
import type { DriverOptions } from "../../../devices/virtio/driver/driver.ts";
import type { AccessSize, Machine } from "../../../runtime/machine.ts";
import { board } from "../board.ts";

export const [NEXT, WRITE, INDIRECT, AVAIL_BIT, USED_BIT] = [1, 2, 4, 0x80, 0x8000];
export const [INDIRECT_DESC, EVENT_IDX, VERSION_1, RING_PACKED, RING_RESET] = [28, 29, 32, 34, 40];
export const [DESCRIPTORS, AVAIL, USED, TABLE, DATA] = [
  0x200000,
  0x201000,
  0x202000,
  0x203000,
  0x300000,
];
export const SIZE = 8;

/** An address, a length, and the last two fields: flags and next, or on a packed ring ID and flags. */
export type Descriptor = [number, number, number, number?];

export const bytes = (...values: number[]) => Uint8Array.from(values);
export const rules = (findings: readonly { rule: string }[]) => findings.map(({ rule }) => rule);

export function echo(more = {}) {
  const request = (chain: Chain) => chain.write(chain.read());
  return virtioDevice({ name: "echo", id: 4, queues: ["requests"], request, ...more });
}

/** A `request` that answers when the test says so. */
export function gated() {
  const gate = Promise.withResolvers<void>();
  const request = async (chain: Chain) => {
    const answer = chain.read();
    await gate.promise;
    chain.write(answer);
  };
  return { request, release: () => (gate.resolve(), setImmediate()) };
}

/** Waits until what has been sent through the machine's doors has arrived. */
export async function settled(vm: Machine) {
  await setImmediate();
  await new Promise<void>((resolve) => vm.post(resolve));
}

export function pciConfig(vm: Machine, slot: number) {
  const select = (offset: number) => {
    vm.bus.out(0xcf8, 4, 0x80000000 + (slot << 11) + (offset & 0xfc));
    return 0xcfc + (offset & 3);
  };
  const read = (offset: number, size: AccessSize = 4) => vm.bus.in(select(offset), size);
  const write = (offset: number, size: AccessSize, value: number) =>
    vm.bus.out(select(offset), size, value);
  /** The offset of the capability with this ID and, for a virtio one, this type. */
  const capability = (id: number, type?: number) => {
    let at = read(0x34, 1);
    while (at && !(read(at, 1) === id && (!type || read(at + 3, 1) === type))) at = read(at + 1, 1);
    return at;
  };
  const bar = (index: number) => (read(0x10 + 4 * index) & ~0xf) >>> 0;
  const structure = (type: number) => {
    const at = capability(9, type);
    return bar(read(at + 4, 1)) + read(at + 8);
  };
  return { read, write, capability, bar, structure };
}

/** For each register, its offset and size over PCI, and then its offset over MMIO. */
const REGISTERS = {
  offeredSelect: [0, 4, 0x14],
  offered: [4, 4, 0x10],
  featureSelect: [8, 4, 0x24],
  features: [12, 4, 0x20],
  status: [20, 1, 0x70],
  generation: [21, 1, 0xfc],
  select: [22, 2, 0x30],
  size: [24, 2, 0x38],
  maxSize: [24, 2, 0x34],
  enable: [28, 2, 0x44],
  descriptors: [32, 4, 0x80],
  descriptorsHigh: [36, 4, 0x84],
  avail: [40, 4, 0x90],
  used: [48, 4, 0xa0],
  queueReset: [58, 2, 0xc0],
  configVector: [16, 2],
  vector: [26, 2],
} as const;

export type Rig = Awaited<ReturnType<typeof rig>>;

/** A board with the device `echo` on a modern interface, and a second device beside it. */
export async function rig(more = {}) {
  const b = await board([echo({ transport: "pci-modern", ...more }), echo({ name: "other" })]);
  const { vm } = b;
  const device = vm.device("echo");
  const mmio = device.transport.base;
  const pci = pciConfig(vm, 1);
  const base = mmio ?? pci.structure(1);
  const place = (name: keyof typeof REGISTERS) => {
    const [offset, size, mmioOffset] = REGISTERS[name];
    return (mmio ? [base + mmioOffset!, 4] : [base + offset, size]) as [number, AccessSize];
  };
  const get = (name: keyof typeof REGISTERS) => vm.bus.read(...place(name));
  const set = (name: keyof typeof REGISTERS, value: number) => vm.bus.write(...place(name), value);
  const r = {
    ...b,
    ...{ device, pci, base, get, set },
    config: mmio ? mmio + 0x100 : pci.structure(4),
    why: () => rules(device.diagnose()),
    /** Up to DRIVER. */
    claim() {
      if (mmio) [0, 4, 8].forEach((offset) => vm.bus.read(mmio + offset, 4));
      set("status", 0);
      get("status");
      set("status", 1);
      set("status", 3);
      vm.memory.write(DESCRIPTORS, new Uint8Array(0x4000));
    },
    accept(bits: number[]) {
      for (const word of new Set(bits.map((bit) => bit >> 5))) {
        set("offeredSelect", word);
        get("offered");
        set("featureSelect", word);
        set("features", bits.reduce((sum, bit) => bit >> 5 === word ? sum | 1 << bit : sum, 0));
      }
    },
    /** Up to FEATURES_OK. Returns the status. */
    negotiate(...bits: number[]) {
      r.claim();
      r.accept([VERSION_1, ...bits]);
      set("status", 11);
      return get("status");
    },
    enable({ size = SIZE, descriptors = DESCRIPTORS, avail = AVAIL, used = USED } = {}) {
      for (const [name, value] of Object.entries({ size, descriptors, avail, used, enable: 1 })) {
        set(name as "size", value);
      }
    },
    start(...bits: number[]) {
      r.negotiate(...bits);
      r.enable();
      set("status", 15);
    },
    notify(queue = 0) {
      if (mmio) vm.bus.write(mmio + 0x50, 4, queue);
      else vm.bus.write(pci.structure(2) + 4 * queue, 2, queue);
    },
    /** Reads and clears the causes. */
    isr() {
      if (!mmio) return vm.bus.read(pci.structure(3), 1);
      const causes = vm.bus.read(mmio + 0x60, 4);
      vm.bus.write(mmio + 0x64, 4, causes);
      return causes;
    },
    describe(list: Descriptor[], table = DESCRIPTORS) {
      list.forEach(([address, length, third, fourth = 0], index) => {
        [address % 2 ** 32, Math.floor(address / 2 ** 32), length, third + fourth * 0x10000]
          .forEach((word, at) => vm.memory.writeInt(table + 16 * index + 4 * at, 4, word));
      });
    },
    offerHead(head: number) {
      const index = vm.memory.readInt(AVAIL + 2, 2);
      vm.memory.writeInt(AVAIL + 4 + 2 * (index % SIZE), 2, head);
      vm.memory.writeInt(AVAIL + 2, 2, index + 1 & 0xffff);
    },
    /** Offers a chain on the split ring, and notifies. */
    submit(list: Descriptor[] = [[DATA, 1, WRITE]]) {
      r.describe(list);
      r.offerHead(0);
      r.notify();
    },
    usedIndex: () => vm.memory.readInt(USED + 2, 2),
    /** Turns MSI-X on, with entry n unmasked and aimed at vector 0x40 + n. */
    useMsix() {
      const at = pci.capability(0x11);
      const table = pci.bar(pci.read(at + 4) & 7) + (pci.read(at + 4) & ~7);
      for (let entry = 0; entry <= (pci.read(at + 2, 2) & 0x7ff); entry++) {
        [0xfee00000, 0, 0x40 + entry, 0]
          .forEach((word, index) => vm.bus.write(table + 16 * entry + 4 * index, 4, word));
      }
      pci.write(at + 2, 2, 0x8000);
      return {
        control: at + 2,
        table,
        pending: pci.bar(pci.read(at + 8) & 7) + (pci.read(at + 8) & ~7),
      };
    },
    map(name: "vector" | "configVector", vector: number) {
      set(name, vector);
      return get(name);
    },
  };
  return r;
}

/** Each interface of each transport, with each ring that it can have, and how to drive it. */
export const FORMS: [transport: TransportKind, DriverOptions][] = [
  ["pci", {}],
  ["pci", { legacy: true }],
  ["pci-legacy", {}],
  ["pci-modern", {}],
  ["pci-modern", { packed: true }],
  ["mmio", {}],
  ["mmio", { packed: true }],
  ["mmio-legacy", {}],
];
