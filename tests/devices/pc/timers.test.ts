import assert from "node:assert/strict";
import { type Board, board, MS, SECOND } from "../board.ts";

const CYCLE = SECOND / 1193182;

function program(b: Board, counter: number, mode: number, count: number, bcd = 0) {
  b.outb(0x43, counter << 6 | 0x30 | mode << 1 | bcd);
  b.outb(0x40 + counter, count & 0xff, count >> 8);
}

function readCount(b: Board, counter: number) {
  return b.inb(0x40 + counter) | b.inb(0x40 + counter) << 8;
}

/** Counter 2's output, cycle by cycle. */
function waveform(b: Board, cycles: number) {
  let levels = "";
  while (levels.length < cycles) {
    levels += b.inb(0x61) >> 5 & 1;
    b.clock.advance(CYCLE);
  }
  return levels;
}

function interruptsIn(b: Board, duration: number, handler?: () => void) {
  let count = 0;
  b.clock.advance(duration, () => count += b.drain(handler).length);
  return count;
}

Deno.test("PIT: each mode has the data sheet's waveform", async () => {
  await using b = await board();
  b.clock.advance(CYCLE / 2);
  const expected = [
    "000001111111",
    "000001111111",
    "111101111011",
    "111001110011",
    "111110111111",
    "111110111111",
    "111101111011",
    "111001110011",
  ];
  for (const [mode, levels] of expected.entries()) {
    b.outb(0x61, 0);
    program(b, 2, mode, 5);
    assert.equal(waveform(b, 8), mode === 0 ? "00000000" : "11111111", `mode ${mode}, gate low`);
    b.outb(0x61, 1);
    assert.equal(waveform(b, 12), levels, `mode ${mode}`);
  }
});

Deno.test("PIT: latches, read-back, BCD, the gate, and a new count in mid-cycle", async () => {
  await using b = await board();
  b.clock.advance(CYCLE / 2);
  b.outb(0x61, 1);
  program(b, 2, 0, 1000);
  b.clock.advance(100 * CYCLE);
  b.outb(0x43, 0x80);
  b.clock.advance(100 * CYCLE);
  b.outb(0x43, 0x80);
  assert.deepEqual([readCount(b, 2), readCount(b, 2)], [900, 800]);
  b.outb(0x61, 0);
  b.clock.advance(5000 * CYCLE);
  b.outb(0x61, 1);
  b.clock.advance(801 * CYCLE);
  b.outb(0x43, 0xc8);
  assert.deepEqual([b.inb(0x42), readCount(b, 2)], [0xb0, 0xffff]);

  program(b, 2, 2, 0x1000, 1);
  b.clock.advance(CYCLE);
  b.outb(0x42, 0x50, 0);
  b.outb(0x43, 0xe8);
  assert.deepEqual([b.inb(0x42), readCount(b, 2)], [0xf5, 0x999]);
  b.clock.advance(1000 * CYCLE);
  assert.equal(readCount(b, 2), 0x49);
});

Deno.test("PIT: interrupts at its rate, once in mode 0, and no faster than 10 kHz", async () => {
  await using b = await board();
  b.usePic([0]);
  assert.equal(interruptsIn(b, 10 * SECOND), 182);
  program(b, 0, 2, 1193);
  assert.equal(interruptsIn(b, SECOND), 1000);
  program(b, 0, 0, 1193);
  assert.equal(interruptsIn(b, SECOND), 1);
  program(b, 0, 3, 2);
  assert.equal(interruptsIn(b, 10 * MS), 100);
});

Deno.test("PIT: ticks that the host made late are made up for, within a limit", async () => {
  await using b = await board();
  b.usePic([0]);
  program(b, 0, 2, 11932);
  b.clock.time += 205 * MS;
  assert.equal(interruptsIn(b, 100 * MS), 30);
  b.clock.time += 60 * SECOND;
  assert.ok(interruptsIn(b, 100 * MS) <= 61);
});

Deno.test("no timer stays armed while nobody could notice it", async () => {
  await using b = await board();
  b.lapic.write(0x320, 0x20040);
  b.lapic.write(0x380, MS);
  b.vm.bus.out(0x70, 2, 0x420b);
  b.vm.bus.out(0x602, 2, 1);
  b.clock.advance(3 * SECOND);
  assert.equal(b.clock.armed.size, 0);
  b.outb(0x21, 0xfe);
  assert.deepEqual(b.drain(), [8, 0x40]);
  assert.equal(interruptsIn(b, SECOND), 18 + 500);
});

const cmos = (b: Board, index: number) => (b.outb(0x70, index), b.inb(0x71));
const setCmos = (b: Board, index: number, value: number) =>
  b.vm.bus.out(0x70, 2, value << 8 | index);
const DATE = [0x32, 9, 8, 7, 4, 2, 0];
const date = (b: Board) => DATE.map((index) => cmos(b, index));

Deno.test("RTC: keeps the date in each format, and warns of an update", async () => {
  await using b = await board();
  assert.deepEqual(date(b), [0x20, 0x31, 0x12, 0x31, 0x23, 0x59, 0x58]);
  setCmos(b, 0xb, 0x04);
  assert.deepEqual(date(b), [20, 31, 12, 31, 0x80 | 11, 59, 58]);
  b.clock.advance(2 * SECOND - 100_000);
  assert.equal(cmos(b, 0xa), 0xa6);
  b.clock.advance(100_000);
  assert.equal(cmos(b, 0xa), 0x26);
  assert.deepEqual(date(b), [20, 32, 1, 1, 12, 0, 0]);
  assert.equal(cmos(b, 6), 5);
});

Deno.test("RTC: stands still while it is set, and restarts half a second from a tick", async () => {
  await using b = await board();
  setCmos(b, 0xb, 0x82);
  setCmos(b, 0xa, 0x76);
  const leapDayEve = [0x19, 0x96, 0x02, 0x28, 0x23, 0x59, 0x59];
  DATE.forEach((index, at) => setCmos(b, index, leapDayEve[at]));
  b.clock.advance(5 * SECOND);
  setCmos(b, 0xb, 0x02);
  setCmos(b, 0xa, 0x26);
  b.clock.advance(499 * MS);
  assert.deepEqual(date(b), leapDayEve);
  b.clock.advance(MS);
  assert.deepEqual(date(b), [0x19, 0x96, 0x02, 0x29, 0, 0, 0]);
});

Deno.test("RTC: periodic, update and alarm interrupts", async () => {
  await using b = await board();
  b.usePic([8]);
  const flagsIn = (duration: number, enable: number) => {
    const flags: number[] = [];
    cmos(b, 0xc);
    setCmos(b, 0xb, enable | 2);
    interruptsIn(b, duration, () => flags.push(cmos(b, 0xc)));
    return flags;
  };
  assert.equal(flagsIn(SECOND, 0x40).length, 1024);
  setCmos(b, 0xa, 0x20);
  setCmos(b, 1, 0x30);
  assert.deepEqual(flagsIn(3 * SECOND, 0x10), [0x90, 0x90, 0x90]);
  setCmos(b, 3, 0xff);
  assert.deepEqual(flagsIn(120 * SECOND, 0x20), [0xb0, 0xb0]);
  setCmos(b, 5, 0x07);
  assert.equal(flagsIn(86400 * SECOND, 0x20).length, 60);
});

Deno.test("ACPI timer: counts at 3.58 MHz in 24 bits, and its carry raises the SCI", async () => {
  await using b = await board();
  b.usePic([9]);
  b.vm.bus.out(0x602, 2, 1);
  assert.equal(interruptsIn(b, 5 * SECOND + 100, () => b.vm.bus.out(0x600, 2, 1)), 2);
  assert.equal(b.vm.bus.in(0x608, 4), 5 * 3579545 % 2 ** 24);
});
