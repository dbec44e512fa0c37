import assert from "node:assert/strict";
import { type Board, board, MS } from "../board.ts";

const [DATA, IER, IIR, LCR, MCR, LSR, MSR] = [0, 1, 2, 3, 4, 5, 6].map((n) => 0x3f8 + n);
const FCR = IIR;

function readWhileReady(b: Board) {
  let text = "";
  while (b.inb(LSR) & 1) text += String.fromCharCode(b.inb(DATA));
  return text;
}

/** What a handler that takes one byte for each interrupt receives. */
function receiveByInterrupt(b: Board) {
  let text = "";
  const run = () => b.drain(() => text += String.fromCharCode(b.inb(DATA)));
  run();
  b.clock.advance(100 * MS, run);
  return text;
}

Deno.test("output is polled only while the UART's interrupts are off", async () => {
  await using b = await board();
  const polled: boolean[] = [];
  b.vm.on("output", (event) => polled.push(event.polled));
  b.outb(DATA, 65);
  b.outb(IER, 1);
  b.outb(DATA, 66);
  b.outb(0xe9, 67);
  b.outb(LCR, 0x83);
  b.outb(DATA, 68);
  assert.equal(b.vm.console.text, "ABC");
  assert.deepEqual(polled, [true, false, true]);
});

Deno.test("a polling guest reads input at once", async () => {
  await using b = await board();
  b.outb(FCR, 0xc7);
  b.vm.console.write("more than the sixteen bytes of a FIFO");
  assert.equal(readWhileReady(b), "more than the sixteen bytes of a FIFO");
});

Deno.test("input typed ahead outlives the reads that drivers discard at set-up", async () => {
  const typed = "0123456789".repeat(100);
  const setUps: Record<string, (b: Board) => void> = {
    "clear and read": (b) => (b.outb(FCR, 7), b.inb(DATA)),
    "read every register": (b) => (b.outb(LCR, 3), [LSR, LSR, DATA, IIR, MSR].forEach(b.inb)),
    "drain": (b) => (b.outb(FCR, 1), readWhileReady(b)),
    "enable, then read": (b) => (b.outb(LCR, 3), b.outb(IER, 1), [LSR, IIR, DATA].forEach(b.inb)),
    "test in loopback": (b) => (b.outb(MCR, 0x1e), b.outb(DATA, 1), b.inb(DATA), b.outb(MCR, 3)),
  };
  for (const [name, setUp] of Object.entries(setUps)) {
    await using b = await board();
    b.usePic([4]);
    b.vm.console.write(typed);
    setUp(b);
    b.outb(IER, 1);
    assert.equal(receiveByInterrupt(b), typed, name);
  }
});

Deno.test("a polling guest gets input that was typed before its set-up", async () => {
  await using b = await board();
  b.vm.console.write("early");
  b.outb(FCR, 0xc7);
  assert.equal(Array.from({ length: 10 }, () => readWhileReady(b)).join(""), "early");
});

Deno.test("dropping RTS pauses the input", async () => {
  await using b = await board();
  b.outb(MCR, 3, 1);
  b.vm.console.write("x");
  assert.equal(readWhileReady(b), "");
  b.outb(MCR, 3);
  assert.equal(readWhileReady(b), "x");
});

Deno.test("loopback: data, overrun, modem lines, and the order of interrupt causes", async () => {
  await using b = await board();
  b.outb(FCR, 0x41);
  b.outb(MCR, 0x1a);
  b.outb(IER, 0x0f);
  b.outb(DATA, ...new TextEncoder().encode("abcdefghijklmnopq"));
  assert.deepEqual([IIR, LSR, IIR].map(b.inb), [0xc6, 0x63, 0xc4]);
  for (let count = 0; count < 13; count++) b.inb(DATA);
  assert.equal(b.inb(IIR), 0xcc);
  assert.equal(readWhileReady(b), "nop");
  assert.deepEqual([IIR, IIR, MSR, IIR].map(b.inb), [0xc2, 0xc0, 0x92, 0xc1]);
  assert.equal(b.vm.console.text, "");
});

Deno.test("each byte sent gives a new transmit interrupt", async () => {
  await using b = await board();
  b.usePic([4]);
  const bytes = [...new TextEncoder().encode("abc")];
  b.outb(IER, 2);
  assert.equal(b.drain(() => bytes.length ? b.outb(DATA, bytes.shift()!) : b.inb(IIR)).length, 4);
  assert.equal(b.vm.console.text, "abc");
});
