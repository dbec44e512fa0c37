/** The two ways in which a Guest finds its devices. The test is the driver. */

import assert from "node:assert/strict";
import { blk, InputError, net, rng, virtioConsole, Vm } from "../../mod.ts";
import { testWith } from "../support/tools.ts";
import { create, finish, MEMORY, run, WAIT } from "./guest.ts";

const MAC = [0x52, 0x54, 0, 1, 2, 3];
const NEXT = 1, WRITE = 2;
const MAILBOX = 0x3000, BUFFERS = 0x200000;
const bytesOf = (text) => new TextEncoder().encode(text);

/** The descriptions in the page after RAM. */
function readDevicePage({ memory }) {
  const devices = [];
  for (let at = MEMORY; memory.readInt(at, 1) !== 0; at += 3 + memory.readInt(at + 1, 1)) {
    const [type, length] = memory.read(at, 2);
    const device = { type, status: at + 2, queues: [], fields: {} };
    for (let field = at + 3; field < at + 3 + length; field += 2 + memory.readInt(field + 1, 1)) {
      const [kind, size] = memory.read(field, 2);
      if (kind !== 2) device.fields[kind] = [...memory.read(field + 2, size)];
      else {
        const [size, irq] = [memory.readInt(field + 2, 2), memory.readInt(field + 4, 2)];
        device.queues.push({ size, irq, ring: memory.readInt(field + 6, 4) * 0x1000 });
      }
    }
    devices.push(device);
  }
  return devices;
}

/** A part is bytes to read, or a length to write. Returns the used length and what was written. */
async function request(vm, { ring, size }, parts, afterwards = () => {}) {
  const { memory } = vm;
  parts.forEach((part, index) => {
    const writable = typeof part === "number";
    const [descriptor, address] = [ring + 16 * index, BUFFERS + index * 0x1000];
    memory.write(address, writable ? new Uint8Array(part).fill(0xee) : Uint8Array.from(part));
    memory.writeInt(descriptor, 4, address);
    memory.writeInt(descriptor + 8, 4, writable ? part : part.length);
    memory.writeInt(
      descriptor + 12,
      2,
      (writable ? WRITE : 0) | (index + 1 < parts.length && NEXT),
    );
    memory.writeInt(descriptor + 14, 2, index + 1);
  });
  const count = memory.readInt(ring + 16 * size + 2, 2);
  memory.writeInt(ring + 16 * size + 2, 2, count + 1);
  memory.writeInt(MAILBOX, 4, ring);
  using _used = vm.on("used", () => vm.pause());
  using _notified = vm.on("notify", afterwards);
  await vm.run(WAIT);
  return {
    length: memory.readInt(ring + 0x1000 + 8 + 8 * count, 4),
    written: parts.flatMap((part, index) =>
      typeof part === "number" ? [[...memory.read(BUFFERS + index * 0x1000, part)]] : []
    ),
  };
}

testWith(["gcc"], "2.6.24: the device page, and requests in its dialect", async () => {
  const data = Uint8Array.from({ length: 2048 }, (_, at) => at >> 9);
  const sent = [];
  const card = net({ mac: "52:54:00:01:02:03", handler: (frame) => void sent.push([...frame]) });
  await using vm = await create(
    "2.6.24",
    `
    init; 1: xor %edx, %edx; xchg %edx, ${MAILBOX}; test %edx, %edx; jz 1b
    mov $NOTIFY, %eax; int $0x1f; jmp 1b`,
    { modules: [blk({ data }), card, virtioConsole()] },
  );
  const [console, disk, eth, spareConsole] = readDevicePage(vm);
  assert.equal(spareConsole, undefined);
  assert.deepEqual([console.type, disk.type, eth.type], [3, 2, 1]);
  assert.deepEqual(disk.queues, [{ size: 128, irq: 3, ring: MEMORY + 0x5000 }]);
  assert.deepEqual(disk.fields, { 0x41: [4, 0, 0, 0, 0, 0, 0, 0], 0x43: [126, 0, 0, 0] });
  assert.deepEqual([eth.fields, eth.queues.map(({ irq }) => irq)], [{ 0x41: MAC }, [4, 5]]);

  const header = (type, sector) =>
    [type, 0, 0, type === 1 ? 0x80 : 0, 0, 0, 0, 0, sector]
      .concat(Array(7).fill(0), Array(8).fill(0x99));
  const [queue] = disk.queues;
  vm.memory.writeInt(disk.status, 1, 7);
  assert.deepEqual(await request(vm, queue, [header(0, 2), 512, 1]), {
    length: 513,
    written: [Array(512).fill(2), [0]],
  });
  assert.deepEqual(vm.device("blk0").status, ["ACKNOWLEDGE", "DRIVER", "DRIVER_OK"]);
  assert.deepEqual(await request(vm, queue, [header(1, 1), Array(512).fill(7), 1]), {
    length: 1,
    written: [[0]],
  });
  assert.deepEqual([...data.subarray(511, 1025)], [0, ...Array(512).fill(7), 2]);
  assert.deepEqual((await request(vm, queue, [header(2, 0), 1])).written, [[2]]);
  assert.match(vm.device("blk0").queue(0).inspect().used[0].summary, /^read 1 sector at 2/);

  const frame = [...MAC, 2, 0, 0, 0, 0, 9, 0x88, 0xb5, ...Array(50).keys()];
  const outgoing = [...frame.slice(6, 12), ...MAC, ...frame.slice(12)];
  assert.equal((await request(vm, eth.queues[1], [Array(8).fill(0), outgoing])).length, 64);
  const arrive = () => vm.device("net0").send(Uint8Array.from(frame));
  const { length, written } = await request(vm, eth.queues[0], [8, 1514], arrive);
  assert.deepEqual([length, written[0], written[1].slice(0, 65)], [72, Array(8).fill(0), [
    ...frame,
    0xee,
  ]]);
  assert.deepEqual(sent, [outgoing]);

  await request(vm, console.queues[1], [bytesOf("out")]);
  const typed = await request(vm, console.queues[0], [4], () => vm.console.write("in"));
  assert.deepEqual(typed, { length: 2, written: [[...bytesOf("in"), 0xee, 0xee]] });
  assert.equal(vm.console.text, "out");
  assert.equal(vm.lguest.data().pendingInterrupts, 0b111110);
  const reasons = () => vm.device("blk0").diagnose().map(({ message }) => message).join("\n");
  assert.match(reasons(), /IRQ 3 is pending, and vector 35 has no gate/);
  vm.memory.writeInt(vm.lguest.data().address + 4, 4, 1 << 3);
  assert.match(reasons(), /IRQ 3 is pending, and its bit is set in lguest_data.blocked_interrupts/);
  assert.deepEqual(vm.findings, []);
});

testWith(["gcc"], "2.6.24: NOTIFY prints a string, and the device page can be mapped", async () => {
  await using vm = await create(
    "2.6.24",
    `
    paging; hcall NOTIFY, 0; hcall NOTIFY, text; movl $MEMORY + 7, USER_PTE
    movzbl USER, %eax; note %eax; done
    text: .asciz "early\\n"`,
  );
  assert.deepEqual(await finish(vm), [3]);
  assert.equal(vm.console.text, "early\n");
});

testWith(["gcc"], "2.6.24: more queues than interrupts are refused", async () => {
  const modules = Array.from({ length: 30 }, () => rng());
  await assert.rejects(create("2.6.24", "init", { modules }), InputError);
});

Deno.test("4.1: the bus is laid out as the last Launcher had it", async () => {
  const modules = [blk({ size: "1M" }), rng()];
  await using vm = await Vm.create({ platform: "lguest", memory: MEMORY, modules });
  const select = (slot, offset) => vm.bus.out(0xcf8, 4, 2 ** 31 + (slot << 11) + (offset & ~3));
  const read = (
    slot,
    offset,
    size = 4,
  ) => (select(slot, offset), vm.bus.in(0xcfc + offset % 4, size));
  const write = (slot, offset, value) => (select(slot, offset), vm.bus.out(0xcfc, 4, value));
  assert.deepEqual([0, 1, 2, 3, 4].map((slot) => read(slot, 0)), [
    0,
    0x10431af4,
    0x10421af4,
    0x10441af4,
    0xffffffff,
  ]);
  assert.deepEqual([0, 1, 2, 3].map((slot) => read(slot, 0x0a, 2)), [0x600, 0x700, 0x180, 0xff00]);
  assert.deepEqual([1, 2, 3].map((slot) => read(slot, 0x3c, 2)), [1, 2, 3]);
  const region = (at) => [read(1, at + 3, 1), read(1, at + 8), read(1, at + 12)];
  assert.deepEqual([0x40, 0x50, 0x64, 0x74, 0x84].map(region), [
    [1, 0, 56],
    [2, 56, 2],
    [3, 58, 1],
    [4, 60, 12],
    [5, 0, 0],
  ]);

  const bar = read(1, 0x10);
  assert.deepEqual([bar, vm.device("console0").transport.base], [MEMORY + 0x100000, bar]);
  write(1, 0x10, 0xffffffff);
  assert.equal(read(1, 0x10), 2 ** 32 - 128);
  assert.equal(vm.bus.read(bar + 18, 2), 2);

  // The early console: emerg_wr through the window, with no handshake.
  write(1, 0x8c, 68);
  write(1, 0x90, 4);
  write(1, 0x94, "!".charCodeAt(0));
  await vm.console.expect("!", WAIT);
  assert.deepEqual(vm.findings, []);
});

testWith(["gcc"], "4.1: a Guest reaches a BAR through its page tables", async () => {
  const seen = await run(
    "4.1 with PAE",
    `
    paging; movl $MEMORY + 0x100003, USER_PTE; movzwl USER + 18, %eax; note %eax; done`,
  );
  assert.deepEqual(seen, [2]);
});
