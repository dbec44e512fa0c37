import assert from "node:assert/strict";
import { fakeMachine } from "../support/machine.ts";

const constant = (value) => ({ read: () => value, write() {} });

Deno.test("what nothing serves reads as all ones", async () => {
  await using vm = await fakeMachine();
  assert.deepEqual([1, 2, 4].map((size) => vm.bus.in(0x1234, size)), [0xff, 0xffff, 0xffffffff]);
  vm.bus.write(0xf0000000, 4, 1);
  assert.equal(vm.bus.read(0xf0000000, 4), 0xffffffff);
  assert.equal(vm.bus.read(2 ** 35, 2), 0xffff);
});

Deno.test("the range mapped last wins until it is unmapped, and RAM beats all", async () => {
  await using vm = await fakeMachine();
  for (const [map, read, base] of [["mapPorts", "in", 0x500], ["mapMemory", "read", 0xe0000000]]) {
    const lower = vm.bus[map](base, 8, constant(1));
    const upper = vm.bus[map](base + 2, 2, constant(2));
    const look = () => [1, 2, 4, 8].map((offset) => vm.bus[read](base + offset, 1));
    assert.deepEqual(look(), [1, 2, 1, 0xff]);
    upper[Symbol.dispose]();
    upper[Symbol.dispose]();
    assert.deepEqual(look(), [1, 1, 1, 0xff]);
    lower[Symbol.dispose]();
    assert.deepEqual(look(), [0xff, 0xff, 0xff, 0xff]);
  }
  vm.bus.mapMemory(0x1000, 4, constant(9));
  vm.bus.write(0x1000, 4, 7);
  assert.equal(vm.bus.read(0x1000, 4), 7);
});

Deno.test("handlers get offsets, values are cut to size, and io reports both", async () => {
  await using vm = await fakeMachine();
  const writes = [], events = [];
  vm.bus.mapPorts(0x500, 4, { read: () => -2, write: (...args) => writes.push(args) });
  vm.on("io", (event) => events.push(event));
  vm.bus.out(0x502, 2, 0x12345);
  assert.equal(vm.bus.in(0x500, 4), 0xfffffffe);
  assert.deepEqual(writes, [[2, 2, 0x2345]]);
  assert.deepEqual(events, [
    { space: "port", direction: "write", address: 0x502, size: 2, value: 0x2345 },
    { space: "port", direction: "read", address: 0x500, size: 4, value: 0xfffffffe },
  ]);
});

Deno.test("an access that no CPU could make is refused", async () => {
  await using vm = await fakeMachine();
  assert.throws(() => vm.bus.in(0x10000, 1), /no port/);
  assert.throws(() => vm.bus.out(0x80, 8, 0), /1, 2 or 4/);
  assert.throws(() => vm.bus.read(-4, 4), /not a physical address/);
  assert.throws(() => vm.bus.mapPorts(0x500, 1, {}), /needs read/);
});
