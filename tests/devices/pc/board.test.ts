import assert from "node:assert/strict";
import { blk } from "../../../devices/blk/blk.ts";
import type { PciBus } from "../../../devices/pci/function.ts";
import { InputError } from "../../../runtime/errors.ts";
import type { AccessSize } from "../../../runtime/machine.ts";
import { defineModule } from "../../../runtime/module.ts";
import { bare } from "../bare.ts";
import { board, IOAPIC, LAPIC, MS, randomNumbers } from "../board.ts";
import { pciConfig } from "../virtio/rig.ts";

Deno.test("the well-known writes power off or reset, and their neighbours do not", async () => {
  const cases: [string | undefined, ...[number, AccessSize, number][]][] = [
    ["poweroff", [0x604, 2, 0x2000]],
    ["poweroff", [0x605, 1, 0x20]],
    [undefined, [0x604, 2, 0x0001]],
    [undefined, [0x604, 2, 0x2400]],
    ["reboot", [0x64, 1, 0xfe]],
    [undefined, [0x64, 1, 0xff]],
    ["reboot", [0x64, 1, 0xd1], [0x60, 1, 0xde]],
    [undefined, [0x64, 1, 0xd1], [0x60, 1, 0xdf]],
    ["reboot", [0xcf9, 1, 0x06]],
    [undefined, [0xcf9, 1, 0x02]],
    [undefined, [0xcf8, 4, 0x80000400]],
    ["reboot", [0x92, 1, 0x03]],
    [undefined, [0x92, 1, 0x02]],
  ];
  for (const [reason, ...writes] of cases) {
    await using b = await board();
    for (const write of writes) b.vm.bus.out(...write);
    assert.equal(b.vm.exit?.reason, reason, JSON.stringify(writes));
  }
});

Deno.test("8042: answers probes, with an interrupt for each byte", async () => {
  await using b = await board();
  b.usePic([1, 12]);
  const replies: number[] = [];
  const read = () => void replies.push(b.inb(0x60));
  b.outb(0x60, 0xf2);
  assert.deepEqual(b.drain(read), [33, 33, 33]);
  b.outb(0x64, 0x60);
  b.outb(0x60, 0x47);
  b.outb(0x64, 0xd3);
  b.outb(0x60, 0x5a);
  assert.equal(b.inb(0x64) & 0x23, 0x21);
  assert.deepEqual(b.drain(read), [44]);
  assert.deepEqual(replies, [0xfa, 0xab, 0x41, 0x5a]);
  assert.equal(b.inb(0x64) & 3, 0);
});

Deno.test("PCI: finds only what is there, by ports and through memory", async () => {
  await using b = await board([blk({ size: 512 })]);
  const ids = [0, 1, 2].map((slot) => pciConfig(b.vm, slot).read(0));
  assert.deepEqual(ids, [0x12378086, 0x10011af4, 0xffffffff]);
  assert.deepEqual([0, 1, 2].map((slot) => b.vm.bus.read(0xe0000000 + (slot << 15), 4)), ids);
  for (const address of [0x00000800, 0x80000900, 0x80010800]) {
    b.vm.bus.out(0xcf8, 4, address);
    assert.equal(b.vm.bus.in(0xcfc, 4), 0xffffffff);
  }
});

Deno.test("PCI: BARs can be sized, moved and switched off", async () => {
  await using b = await board([blk({ size: 512 })]);
  const config = pciConfig(b.vm, 1);
  const [port, memory] = [config.read(0x10) - 1, config.read(0x20)];
  const queueSizes = (port: number, memory: number) => [
    b.vm.bus.in(port + 12, 2),
    b.vm.bus.read(memory + 24, 2),
  ];
  assert.deepEqual(queueSizes(port, memory), [256, 256]);
  const bars = [0x10, 0x18, 0x20, 0x30];
  for (const bar of bars) config.write(bar, 4, 0xffffffff);
  assert.deepEqual(bars.map((bar) => config.read(bar)), [0xffffff81, 0, 0xffffc000, 0]);
  config.write(0x10, 4, 0x2000);
  config.write(0x20, 4, 0xd0000000);
  assert.deepEqual(queueSizes(port, memory), [0xffff, 0xffff]);
  assert.deepEqual(queueSizes(0x2000, 0xd0000000), [256, 256]);
  config.write(4, 2, 2);
  assert.deepEqual(queueSizes(0x2000, 0xd0000000), [0xffff, 256]);
});

Deno.test("PCI: a fork has the moved BARs, the pending messages and the address port", async () => {
  const functions = [];
  const card = defineModule({
    name: "card",
    setup(vm) {
      const identity = { name: "card", vendor: 1, device: 1, revision: 0, classCode: 0 };
      functions.push(
        vm.service<PciBus>("pci").attach({ ...identity, msix: { bar: 0, vectors: 2 } }),
      );
    },
  });
  await using vm = await bare(card);
  pciConfig(vm, 1).write(0x10, 4, 0xd0000000);
  vm.bus.write(0xd0000008, 4, 0x41);
  functions[0].msix.signal(1);
  vm.bus.out(0xcf8, 4, 0x80000810);
  await using copy = await vm.fork();
  const [data, pending] = [0x08, 0x20].map((at) => copy.bus.read(0xd0000000 + at, 4));
  assert.deepEqual([copy.bus.in(0xcfc, 4), data, pending], [0xd0000000, 0x41, 0b10]);
});

Deno.test("PCI: one device too many is bad input", async () => {
  const disks = Array.from({ length: 32 }, () => blk({ size: 512 }));
  await assert.rejects(
    board(disks),
    new InputError(
      "no PCI slot is left for blk31; the board takes 31 devices",
    ),
  );
});

Deno.test("no access makes a chip throw, or spoils what it says of itself", async () => {
  await using b = await board([blk({ size: 4096 })]);
  const random = randomNumbers(1);
  const value = () => [random(256), random(256), random(2 ** 32), 0, 0xffffffff][random(5)];
  const ports = [0x20, 0xa0, 0x4d0, 0x40, 0x42, 0x60, 0x64, 0x70, 0x70, 0x92, 0xe9, 0x3d4]
    .concat(0x3f8, 0x3fc, 0x600, 0x604, 0x608, 0xcf8, 0xcfc);
  const addresses = [
    () => LAPIC + 16 * random(0x42),
    () => LAPIC + random(0x1000),
    () => IOAPIC + 16 * random(5),
    () => 0xe0008000 + random(0x110),
  ];
  for (let round = 0; round < 60_000; round++) {
    const size = ([1, 2, 4] as const)[random(3)];
    const port = ports[random(ports.length)] + random(4);
    const address = addresses[random(addresses.length)]();
    [
      () => b.vm.bus.out(port, size, value()),
      () => b.vm.bus.in(port, size),
      () => b.vm.bus.write(address, size, value()),
      () => b.vm.bus.read(address, size),
      () => assert.ok((b.take() ?? 0) in new Uint8Array(256)),
      () => b.clock.advance(random(random(100) ? MS : 2000 * MS)),
      () => b.interrupts.inject(random(24)),
    ][random(7)]();
    if (round % 500 > 0) continue;
    for (const module of b.vm.modules.slice(2)) {
      assert.doesNotMatch(JSON.stringify(module.describe()), /null|NaN/, module.name);
    }
  }
});
