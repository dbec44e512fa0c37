import assert from "node:assert/strict";
import { Ram } from "../../runtime/memory.ts";
import { GIB, MIB, parseSize } from "../../runtime/size.ts";

Deno.test("integers are little-endian and unsigned, and read returns a copy", () => {
  const ram = new Ram(MIB);
  ram.writeInt(1, 4, 0xfedcba98);
  assert.deepEqual([...ram.read(1, 4)], [0x98, 0xba, 0xdc, 0xfe]);
  ram.read(1, 4).fill(0);
  assert.deepEqual([ram.readInt(1, 4), ram.readInt(3, 2), ram.readInt(4, 1)], [
    0xfedcba98,
    0xfedc,
    0xfe,
  ]);
});

Deno.test("no address outside RAM gets through", () => {
  const ram = new Ram(MIB);
  for (const address of [-1, -4096, 0.5, NaN, Infinity, MIB - 3, MIB, 2 ** 32, "4", undefined]) {
    assert.equal(ram.contains(address, 4), false);
    assert.throws(() => ram.read(address, 4), RangeError);
    assert.throws(() => ram.readInt(address, 4), RangeError);
    assert.throws(() => ram.write(address, new Uint8Array(4)), RangeError);
    assert.throws(() => ram.writeInt(address, 4, 1), RangeError);
  }
  for (const length of [-1, 0.5, NaN, 2 ** 32]) {
    assert.throws(() => ram.read(8, length), RangeError);
  }
  assert.throws(() => ram.readInt(0, 3), /1, 2 or 4/);
  assert.throws(() => ram.write(0, "text"), TypeError);
});

Deno.test("the last byte of 3 GiB lies where the CPU expects it", () => {
  const ram = new Ram(3 * GIB);
  ram.writeInt(3 * GIB - 4, 4, 0x11223344);
  const { wasm, ramOffset } = ram.backing;
  assert.equal(new Uint8Array(wasm.buffer)[ramOffset + 3 * GIB - 1], 0x11);
  assert.deepEqual([...ram.read(3 * GIB - 2, 2)], [0x22, 0x11]);
});

Deno.test("a listener hears of each write until it is disposed", () => {
  const ram = new Ram(MIB);
  const heard = [];
  {
    using _ = ram.onWrite((address, length) => heard.push([address, length]));
    ram.write(16, new Uint8Array(3));
    ram.writeInt(32, 2, 1);
  }
  ram.writeInt(48, 1, 1);
  assert.deepEqual(heard, [[16, 3], [32, 2]]);
});

Deno.test("sizes are read however they are written", () => {
  for (const size of ["256M", "256mb", "256 MiB", "256Mi", "262144k", "0.25G", "268435456"]) {
    assert.equal(parseSize(size), 256 * MIB, size);
  }
  assert.equal(parseSize("1GiB"), GIB);
  for (const size of ["", "M", "-1M", "1e3", "256X", "1,5G", -1, 1.5, NaN, null]) {
    assert.equal(parseSize(size), undefined, String(size));
  }
});
