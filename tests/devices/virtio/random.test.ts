/** Random rings and random register accesses, for every device on every transport. */

import assert from "node:assert/strict";
import { boardModules, type BoardName } from "../../../boards.ts";
import type { VirtioCore } from "../../../devices/virtio/core.ts";
import type { VirtioOptions } from "../../../devices/virtio/definition.ts";
import type { VirtioBoard } from "../../../devices/virtio/transport.ts";
import {
  balloon,
  blk,
  InputError,
  type Machine,
  net,
  type NetControls,
  rng,
  virtioConsole,
  virtiofs,
  vsock,
  type VsockControls,
} from "../../../mod.ts";
import { orderModules } from "../../../runtime/module-order.ts";
import { defineModule, type Module } from "../../../runtime/module.ts";
import { VirtualMachine } from "../../../runtime/vm.ts";
import { scratchFolder } from "../../support/tools.ts";
import { randomNumbers } from "../board.ts";
import {
  AVAIL_BIT,
  echo,
  INDIRECT,
  NEXT,
  pciConfig,
  rules,
  settled,
  USED_BIT,
  WRITE,
} from "./rig.ts";

const ROUNDS = Number(Deno.env.get("VIRTIO_FUZZ_ROUNDS") ?? 6);
const SEED = Number(Deno.env.get("VIRTIO_FUZZ_SEED") ?? 1);

const MEMORY = 0x40_0000;
/** Answers land apart from the rings and tables, so that the test knows every descriptor. */
const [RINGS, TABLES, QUESTIONS, ANSWERS] = [0x10_0000, 0x18_0000, 0x20_0000, 0x30_0000];
const REGION = 0x4000;

const DEVICES: Record<string, (options: VirtioOptions, folder: string) => Module> = {
  custom: (options) => echo(options),
  blk: (options) => blk({ ...options, size: "1M", queues: 2 }),
  console: (options) => virtioConsole({ ...options, ports: ["a"], maxPorts: 2 }),
  net: (options) => net(options),
  rng,
  balloon,
  vsock,
  virtiofs: (options, path) => virtiofs({ ...options, path, tag: "shared" }),
};

/** What makes a device fill its receive buffers. */
const HOST_INPUT: Record<string, (vm: Machine, name: string, bytes: Uint8Array) => unknown> = {
  net: (vm, name, bytes) => vm.device<NetControls>(name).send(bytes),
  console: (vm, _name, bytes) => vm.console.write(bytes),
  vsock: (vm, name, { length }) => vm.device<VsockControls>(name).connect(length).catch(() => {}),
};

const PLACES: [BoardName, VirtioOptions["transport"]][] = [
  ...(["pci", "pci-modern", "pci-legacy", "mmio", "mmio-legacy"] as const)
    .map((kind): [BoardName, typeof kind] => ["pc", kind]),
  ["lguest-2.6.24", "lguest"],
  ["lguest-4.1", "lguest"],
];

class Bench extends VirtualMachine {
  /** A board with the device, and that device's core, by which rings are set up on any transport. */
  static async create(board: BoardName, device: Module) {
    let core!: VirtioCore;
    const tap = defineModule({
      name: "tap",
      provides: ["virtio"],
      needs: ["virtio"],
      setup(vm) {
        const inner = vm.service<VirtioBoard>("virtio");
        const attach = (attached, kind) => inner.attach(core = attached, kind);
        vm.provide("virtio", { transports: inner.transports, attach });
      },
    });
    const vm = await new Bench(MEMORY).assemble(orderModules(boardModules(board), [tap, device]));
    return { vm: vm as Machine, core };
  }
}

type Range = { address: number; length: number };

class Fuzzer {
  /** The writable buffers that have been described since the rings were last cleared. */
  offered: Range[] = [];
  #positions: number[] = [];

  constructor(
    readonly vm: Machine,
    readonly core: VirtioCore,
    readonly random: (limit: number) => number,
    /** The board has laid the rings out, and there is no reset. */
    readonly isFixed: boolean,
  ) {}

  pick<Item>(...items: Item[]): Item {
    return items[this.random(items.length)];
  }

  /** Small numbers are what make opcodes, ports and lengths that a device takes seriously. */
  number() {
    const { random } = this;
    return this.pick(
      0,
      0,
      0,
      1,
      2,
      random(8),
      random(48),
      random(2 ** (1 + random(32))),
      0xffffffff,
    );
  }

  start() {
    const { core, vm, random } = this;
    const layouts = core.queues.map(({ setup }) => ({ ...setup }));
    const wereEnabled = core.queues.map(({ isEnabled }) => isEnabled);
    for (const status of [0, 1, 3]) core.setStatus(status);
    for (const word of [0, 1]) {
      const wanted = this.pick(-1, ~4, random(2 ** 32) | 1);
      core.setDriverFeatures(word, core.offeredFeatures(word) & wanted);
    }
    core.setStatus(11);
    if (!(core.readStatus() & 8)) return this.start();
    core.queues.forEach((queue, index) => {
      if (this.isFixed && !wereEnabled[index]) return;
      const at = RINGS + 0x1000 * index;
      const size = this.pick(8, 8, 32, queue.layout === "packed" ? 5 : 4);
      const own = { size, descriptorArea: at, driverArea: at + 0x400, deviceArea: at + 0x800 };
      const setup = this.isFixed ? layouts[index] : own;
      vm.memory.write(setup.descriptorArea, new Uint8Array(this.isFixed ? 0x2000 : 0x1000));
      queue.configure(setup);
      queue.enable();
    });
    vm.memory.write(TABLES, new Uint8Array(REGION));
    this.offered = [];
    this.#positions = core.queues.map(() => 0);
    core.setStatus(15);
  }

  /** Mostly a sound chain with any content; one time in six, something is wrong with it. */
  offer(index: number) {
    const { vm: { memory }, random } = this;
    const { setup, layout, definition } = this.core.queues[index];
    const isPacked = layout === "packed";
    const isWild = random(6) === 0;
    const wild = (value: number) => isWild && random(6) === 0 ? this.number() : value;
    const readable = definition.buffers === "writable" ? 0 : 1 + random(2);
    const writable = definition.buffers === "readable" ? 0 : 1 + random(2);
    let list = Array.from({ length: readable + writable }, (_, at) => {
      const length = this.pick(16, 16, 8, 44, 64, 512, 1, random(300));
      const address = (at < readable ? QUESTIONS : ANSWERS) + random(REGION);
      for (let word = 0; at < readable && word < 80; word += 4) {
        memory.writeInt(address + word, 4, this.number());
      }
      return { address, length, flags: at < readable ? 0 : WRITE };
    });
    const describe = (table: number, slots: number[], marks: number[]) =>
      list.forEach(({ address, length, flags }, at) => {
        const goesOn = at < list.length - 1 && !(isPacked && marks.length === 0);
        if (isWild && random(8) === 0) address = this.pick(MEMORY - 8, 0xfee00000, 2 ** 32 + 5);
        length = wild(length);
        flags |= (goesOn ? NEXT : 0) | (marks[at] ?? 0);
        if (isWild && random(6) === 0) flags ^= this.pick(NEXT, WRITE, INDIRECT, AVAIL_BIT, 0x100);
        // Only the test's own tables may be read as tables.
        if (flags & INDIRECT && address < MEMORY) address = TABLES + address % REGION & ~15;
        if (flags & WRITE && !(flags & INDIRECT) && address < QUESTIONS) address = ANSWERS;
        if (flags & WRITE) this.offered.push({ address, length });
        const link = wild(isPacked ? slots[0] : slots[at + 1] ?? 0) & 0xffff;
        const tail = isPacked ? link + flags * 0x10000 : flags + link * 0x10000;
        [address % 2 ** 32, address / 2 ** 32 | 0, length, tail]
          .forEach((word, n) => memory.writeInt(table + 16 * slots[at] + 4 * n, 4, word));
      });
    if (this.core.hasFeature("INDIRECT_DESC") && random(3) === 0) {
      const address = TABLES + 64 * random(REGION / 64);
      describe(address, [...list.keys()], []);
      list = [{ address, length: 16 * list.length, flags: INDIRECT }];
    }
    const positions = list.map(() => this.#positions[index]++);
    const slots = positions.map((position) => position % setup.size);
    const mark = (position: number) => position / setup.size & 1 ? USED_BIT : AVAIL_BIT;
    describe(setup.descriptorArea, slots, isPacked ? positions.map(mark) : []);
    if (isWild) memory.writeInt(setup.driverArea + (isPacked ? 2 * random(2) : 0), 2, wild(0));
    if (isPacked) return;
    const avail = memory.readInt(setup.driverArea + 2, 2);
    memory.writeInt(setup.driverArea + 4 + 2 * (avail % setup.size), 2, wild(slots[0]));
    memory.writeInt(setup.driverArea + 2, 2, wild(avail + 1));
  }

  /** Where the device may write in its rings. */
  ringAreas(): Range[] {
    return this.core.queues.flatMap(({ isEnabled, layout, setup }) => {
      if (!isEnabled) return [];
      const { size, descriptorArea, deviceArea } = setup;
      if (layout === "split") return { address: deviceArea, length: 6 + 8 * size };
      return [{ address: descriptorArea, length: 16 * size }, { address: deviceArea, length: 4 }];
    });
  }

  /** One read or write, most often of a whole register. */
  poke() {
    const { vm, vm: { bus }, random } = this;
    const { base, slot, kind } = this.core.transport;
    const size = this.pick(1, 2, 2, 4, 4, 4) as 1 | 2 | 4;
    const offset = (limit: number) => random(limit) & -this.pick(size, size, size, 1);
    const value = this.pick(
      this.number(),
      this.number(),
      this.pick(3, 11, 15),
      16 * random(MEMORY / 16),
    );
    const access = (address: number) =>
      random(3) ? bus.write(address, size, value) : bus.read(address, size);
    const pci = pciConfig(vm, slot ?? 0);
    if (slot && random(6) === 0) {
      const at = 0x40 + offset(0x70);
      return random(3) ? pci.write(at, size, value) : pci.read(at, size);
    }
    if (base !== undefined) {
      return access(base + offset(kind === "lguest" ? 0x40 + random(0x40) : 0x140));
    }
    if (random(40) === 0) return pci.write(4, 2, this.pick(7, 7, 3, 0x407));
    if (random(10) === 0) return access(pci.bar(1) + offset(0x60));
    if (pci.bar(4) && (!pci.bar(0) || random(2))) {
      return access(pci.bar(4) + 0x1000 * this.pick(0, 0, 0, 1, 2, 3) + offset(0x40));
    }
    const port = pci.bar(0) + offset(0x20);
    return random(3) ? bus.out(port, size, value) : bus.in(port, size);
  }
}

async function exercise(fuzzer: Fuzzer, type: string, where: string) {
  const { vm, core, random } = fuzzer;
  const device = vm.device(core.name);
  const trouble: unknown[] = [];
  let used = 0;
  /** Undefined while the test itself writes. */
  let allowed: (() => Range[]) | undefined;
  vm.on("error", ({ error }) => trouble.push(error));
  vm.on("used", () => used++);
  vm.memory.onWrite((at, count) => {
    const covers = ({ address, length }: Range) => at >= address && at + count <= address + length;
    // A balloon is given whole pages, by their numbers.
    if (!allowed || type === "balloon" && at % 4096 === 0 && count === 4096) return;
    if (![...allowed(), ...fuzzer.ringAreas()].some(covers)) {
      trouble.push(`${count} bytes at ${at}`);
    }
  });
  const watching = async (ranges: () => Range[], action: () => void) => {
    allowed = ranges;
    action();
    HOST_INPUT[type]?.(vm, core.name, new Uint8Array(14 + random(200)).fill(255));
    await settled(vm);
    allowed = undefined;
    assert.deepEqual(trouble, [], where);
  };
  // Once registers have moved the rings, only the inspector knows what lies in them.
  const inspected = () =>
    device.queues.map((queue) => queue.inspect())
      .flatMap(({ pending, inFlight }) => [...pending, ...inFlight])
      .flatMap(({ buffers }) => buffers.filter(({ writable }) => writable));

  for (let round = 0; round < ROUNDS; round++) {
    if (core.transport.slot) pciConfig(vm, core.transport.slot).write(4, 2, 7);
    fuzzer.start();
    for (let batch = 0; batch < 6; batch++) {
      if (device.status.includes("NEEDS_RESET")) fuzzer.start();
      const queue = fuzzer.pick(...core.queues.filter(({ isEnabled }) => isEnabled)).index;
      for (let count = random(2); count >= 0; count--) fuzzer.offer(queue);
      await watching(() => fuzzer.offered, () => core.notify(queue));
    }
    if (!fuzzer.isFixed) {
      await watching(inspected, () => Array.from({ length: 100 }, () => fuzzer.poke()));
    }
    JSON.stringify([device.diagnose(), device.queues.map((queue) => queue.inspect())]);
    for (const { requests, setup } of core.queues) assert.ok(requests.size <= setup.size, where);
    core.restore(core.save());
  }
  assert.ok(!rules(vm.findings).includes("device-error"), where);
  const distinct = new Set(vm.findings.map(({ rule, queue }) => `${rule} ${queue}`));
  assert.equal(distinct.size, vm.findings.length, where);
  assert.ok(vm.findings.every(({ queue = 0 }) => queue < core.queues.length), where);
  return used;
}

for (const [type, make] of Object.entries(DEVICES)) {
  Deno.test(`${type} survives random rings and registers, and writes only where it may`, async () => {
    await using scratch = await scratchFolder();
    const refused: string[] = [];
    let used = 0;
    for (const [index, [board, transport]] of PLACES.entries()) {
      const where = `${type} on ${transport} of ${board}, with VIRTIO_FUZZ_SEED=${SEED}`;
      const bench = await Bench.create(board, make({ transport }, scratch.path)).catch((error) => {
        assert.ok(error instanceof InputError, error);
        refused.push(transport!);
      });
      if (!bench) continue;
      await using vm = bench.vm;
      const random = randomNumbers(SEED * PLACES.length + index);
      used += await exercise(
        new Fuzzer(vm, bench.core, random, board === "lguest-2.6.24"),
        type,
        where,
      );
    }
    assert.ok(refused.length <= 3 && used > 2 * ROUNDS, `${used} chains; refused by ${refused}`);
  });
}
