import assert from "node:assert/strict";
import { board, IOAPIC, LAPIC, MS } from "../board.ts";

const LEVEL = 1 << 15;
const REMOTE_IRR = 1 << 14;
const MASKED = 1 << 16;
const PERIODIC = 1 << 17;
const SELF = 1 << 18;
const pin = (number: number) => 0x10 + 2 * number;

Deno.test("PIC: serves by priority, and a line in service holds back the lower ones", async () => {
  await using b = await board();
  b.usePic([1, 3, 12]);
  for (const line of [3, 12]) b.interrupts.connect(line).set(true);
  assert.equal(b.take(), 44);
  assert.equal(b.take(), undefined);
  b.interrupts.connect(1).set(true);
  assert.equal(b.take(), 33);
  assert.equal(b.inb(0x20), 0x08);
  b.outb(0x20, 0x0b);
  assert.equal(b.inb(0x20), 0x06);
  b.outb(0x20, 0x20);
  assert.equal(b.take(), undefined);
  b.outb(0x20, 0x62);
  assert.equal(b.take(), 35);
});

Deno.test("PIC: a masked edge waits, and a level repeats until it falls", async () => {
  await using b = await board();
  b.usePic([]);
  b.interrupts.connect(3).set(true);
  assert.deepEqual(b.drain(), []);
  b.outb(0x21, 0xf7);
  assert.deepEqual(b.drain(), [35]);

  b.usePic([6]);
  b.outb(0x4d0, 0xff);
  assert.equal(b.inb(0x4d0), 0xf8);
  const [one, other] = [b.interrupts.connect(6), b.interrupts.connect(6)];
  one.set(true);
  other.set(true);
  const drivers = [one, one, other];
  assert.deepEqual(b.drain(() => drivers.shift()!.set(false)), [38, 38, 38]);
  assert.equal(b.interrupts.acknowledge(), 0xff);
});

Deno.test("PIC: automatic EOI, rotation, polling and the special mask", async () => {
  await using b = await board();
  const raise = (...lines: number[]) => lines.forEach((line) => b.vm.irq(line));
  b.usePic([3, 4], 3);
  raise(3, 4);
  assert.deepEqual([b.take(), b.take()], [35, 36]);

  b.usePic([3, 4]);
  b.outb(0x20, 0xc3);
  raise(3, 4);
  assert.deepEqual(b.drain(), [36, 35]);

  b.usePic([3, 4]);
  raise(3, 4);
  b.outb(0x20, 0x0c);
  assert.equal(b.inb(0x20), 0x83);
  assert.equal(b.take(), undefined);
  b.outb(0x21, 0xef);
  b.outb(0x20, 0x68);
  assert.equal(b.take(), 36);
});

Deno.test("each injection is one interrupt, on either controller and either trigger", async () => {
  for (const line of [3, 11]) {
    await using b = await board();
    const seen: number[] = [];
    b.vm.on("irq", ({ line }) => seen.push(line));
    b.usePic([line]);
    for (let count = 0; count < 3; count++) b.vm.irq(line);
    assert.deepEqual(b.drain(), Array(3).fill(32 + line));
    assert.deepEqual(seen, Array(3).fill(line));
  }
  for (const trigger of [0, LEVEL]) {
    await using b = await board();
    b.usePic([]);
    b.vm.irq(11);
    b.ioapic.write(pin(11), 0x51 | trigger);
    b.vm.irq(11);
    assert.deepEqual(b.drain(), [0x51, 0x51]);
    b.usePic([11]);
    assert.deepEqual(b.drain(), []);
  }
});

Deno.test("a line that does not exist is a RangeError", async () => {
  await using b = await board();
  for (const line of [-1, 24, 1.5, NaN]) {
    assert.throws(() => b.interrupts.inject(line), RangeError);
    assert.throws(() => b.interrupts.connect(line), RangeError);
  }
});

Deno.test("I/O APIC: a level waits for its EOI, and a masked edge is lost", async () => {
  await using b = await board();
  b.usePic([]);
  assert.equal(b.ioapic.read(1), 0x170020);
  b.interrupts.connect(3).set(true);
  b.ioapic.write(pin(3), 0x40);
  assert.equal(b.take(), undefined);

  const line = b.interrupts.connect(20);
  line.set(true);
  b.ioapic.write(pin(20), 0x60 | LEVEL);
  assert.equal(b.take(), 0x60);
  assert.equal(b.ioapic.read(pin(20)), 0x60 | LEVEL | REMOTE_IRR);
  assert.equal(b.lapic.read(0x1b0), 1);
  b.endInterrupt();
  assert.equal(b.take(), 0x60);
  line.set(false);
  b.vm.bus.write(IOAPIC + 0x40, 4, 0x60);
  assert.equal(b.ioapic.read(pin(20)), 0x60 | LEVEL);
});

Deno.test("I/O APIC: destinations, NMI and the PIC's pin", async () => {
  await using b = await board();
  b.usePic([]);
  const arrives = (entry: number, destination: number) => {
    b.ioapic.write(pin(3), entry);
    b.ioapic.write(pin(3) + 1, destination << 24);
    const line = b.interrupts.connect(3);
    line.set(true);
    line.set(false);
    return b.drain().length > 0;
  };
  b.lapic.write(0xd0, 0x12 << 24);
  assert.deepEqual([0, 1, 0xff].map((id) => arrives(0x40, id)), [true, false, true]);
  assert.deepEqual([0x10, 0x01].map((id) => arrives(0x940, id)), [true, false]);
  b.lapic.write(0xe0, 0x0fffffff);
  assert.deepEqual([0x13, 0x22].map((id) => arrives(0x840, id)), [true, false]);
  arrives(0x400, 0);
  assert.equal(b.pins.nmis, 1);

  b.lapic.write(0x350, MASKED);
  b.usePic([4]);
  b.vm.irq(4);
  assert.equal(b.take(), undefined);
  b.ioapic.write(pin(0), 0x700);
  assert.equal(b.take(), 36);
});

Deno.test("local APIC: priorities, self-IPIs and errors", async () => {
  await using b = await board();
  b.lapic.write(0x80, 0x55);
  for (const vector of [0x5f, 0x61, 0x62]) b.lapic.write(0x300, SELF | vector);
  assert.equal(b.take(), 0x62);
  assert.equal(b.lapic.read(0xa0), 0x60);
  assert.equal(b.take(), undefined);
  b.endInterrupt();
  assert.deepEqual(b.drain(), [0x61]);
  b.lapic.write(0x80, 0);
  assert.deepEqual(b.drain(), [0x5f]);

  b.lapic.write(0x300, 3 << 18 | 0x70);
  b.lapic.write(0x300, 0x400);
  assert.deepEqual(b.pins, { intr: false, nmis: 1 });

  b.lapic.write(0x370, 0xfe);
  b.lapic.write(0x300, SELF | 5);
  assert.deepEqual(b.drain(), [0xfe]);
  b.lapic.write(0x280, 0);
  assert.equal(b.lapic.read(0x280), 0x60);
});

Deno.test("local APIC: disabling it in software masks the PIC, and by its MSR does not", async () => {
  await using b = await board();
  const base = b.msrs.get(0x1b)!;
  assert.equal(base.read(), 0xfee00900n);
  b.usePic([3]);
  b.lapic.write(0xf0, 0xff);
  b.vm.irq(3);
  assert.equal(b.take(), undefined);
  assert.equal(base.write(0xfee00c00n), false);
  assert.ok(base.write(0xfee00000n));
  assert.equal(b.take(), 35);
  assert.equal(b.lapic.read(0x30), 0xffffffff);
  base.write(0xfee10800n);
  assert.equal(b.vm.bus.read(LAPIC + 0x10030, 4), 0x50014);
});

Deno.test("local APIC timer: one shot, periodic, divided and masked", async () => {
  await using b = await board();
  b.usePic([]);
  const ticksIn = (duration: number) => {
    let ticks = 0;
    b.clock.advance(duration, () => ticks += b.drain().length);
    return ticks;
  };
  b.lapic.write(0x3e0, 3);
  b.lapic.write(0x320, 0x40);
  b.lapic.write(0x380, MS);
  assert.equal(ticksIn(4 * MS), 0);
  assert.equal(b.lapic.read(0x390), 0.75 * MS);
  assert.equal(ticksIn(100 * MS), 1);
  assert.equal(b.lapic.read(0x390), 0);

  b.lapic.write(0x3e0, 0xb);
  b.lapic.write(0x320, 0x40 | PERIODIC);
  b.lapic.write(0x380, MS);
  assert.equal(ticksIn(50.25 * MS), 50);
  b.lapic.write(0x320, 0x40 | PERIODIC | MASKED);
  assert.equal(b.clock.armed.size, 0);
  assert.equal(ticksIn(10 * MS), 0);
  assert.equal(b.lapic.read(0x390), 0.75 * MS);

  b.lapic.write(0x320, 0x40 | PERIODIC);
  b.lapic.write(0x380, 1);
  assert.equal(ticksIn(10 * MS), 100);
});
