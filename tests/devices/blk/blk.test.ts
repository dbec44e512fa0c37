import assert from "node:assert/strict";
import { blk, type BlkOptions } from "../../../devices/blk/blk.ts";
import { InputError } from "../../../runtime/errors.ts";
import { scratchFolder } from "../../support/tools.ts";
import { board, randomNumbers } from "../board.ts";
import { type Driver, driver, INDIRECT_DESC, until } from "../virtio/driver.ts";

const [READ, WRITE, FLUSH, GET_ID] = [0, 1, 4, 8];
const [OK, IO_ERROR, UNSUPPORTED] = [0, 1, 2];

function header(type: number, sector: number | bigint = 0) {
  return new Uint8Array(BigUint64Array.of(BigInt(type), BigInt(sector)).buffer);
}

function noise(length: number, seed = 1) {
  const random = randomNumbers(seed);
  return new Uint8Array(length).map(() => random(256));
}

async function read(d: Driver, sector: number | bigint, length: number) {
  const { bytes } = await d.request([header(READ, sector), length, 1]);
  return bytes.at(-1) === OK ? bytes.slice(0, -1) : bytes.at(-1);
}

async function write(d: Driver, sector: number, data: Uint8Array) {
  return (await d.request([header(WRITE, sector), data, 1])).bytes[0];
}

async function image(contents: Uint8Array) {
  const folder = await scratchFolder();
  const path = `${folder.path}/my disk.img`;
  await Deno.writeFile(path, contents);
  return { ...folder, path, folder: folder.path };
}

async function refuses(options: unknown, message: RegExp) {
  await assert.rejects(async () => await board([blk(options as BlkOptions)]), (error: Error) => {
    assert.ok(error instanceof InputError, String(error));
    assert.match(error.message, message);
    return !error.message.includes("\n");
  });
}

Deno.test("each kind of storage keeps what is written, and pads its last sector", async () => {
  const size = 6 * 2 ** 20 + 100;
  const sectors = Math.ceil(size / 512);
  await using file = await image(new Uint8Array(size));
  const data = new Uint8Array(size);
  const long = noise(5 * 2 ** 20 + 512);
  for (const options of [{ path: file.path }, { data }, { size }]) {
    await using b = await board([blk(options)]);
    const d = driver(b.vm).start();
    assert.equal(d.deviceConfig(0), sectors);
    assert.equal(await write(d, 3, long), OK);
    assert.deepEqual(await read(d, 3, long.length), long);
    assert.deepEqual(await read(d, sectors - 1, 512), new Uint8Array(512));
    assert.equal(await write(d, sectors - 1, noise(512)), OK);
    assert.deepEqual(await read(d, sectors - 1, 512), noise(512));
    assert.deepEqual((await d.request([header(FLUSH), 1])).bytes, Uint8Array.of(OK));
  }
  for (const disk of [data, await Deno.readFile(file.path)]) {
    assert.deepEqual(disk.slice(1536, 1536 + long.length), long);
  }
});

Deno.test("a request means the same however it is split", async () => {
  await using b = await board([blk({ size: "1M" })]);
  const d = driver(b.vm).start([INDIRECT_DESC]);
  const random = randomNumbers(3);
  const split = (bytes: Uint8Array) => {
    const cuts = Array.from({ length: random(6) }, () => random(random(2) ? 20 : bytes.length));
    return [0, ...cuts.sort((a, b) => a - b)].map((cut, at, all) => bytes.slice(cut, all[at + 1]));
  };
  for (let round = 0; round < 100; round++) {
    const [sector, data] = [random(2000), noise(1024, round)];
    const options = { indirect: random(2) === 0 };
    await d.request([...split(Uint8Array.of(...header(WRITE, sector), ...data)), 1], options);
    const room = split(new Uint8Array(1025)).map(({ length }) => length);
    assert.deepEqual(await d.request([...split(header(READ, sector)), ...room, 0], options), {
      bytes: Uint8Array.of(...data, OK),
      length: 1025,
    });
  }
});

Deno.test("a request that cannot be done gets an error status", async () => {
  await using b = await board([blk({ size: 4096 })]);
  const d = driver(b.vm).start();
  assert.equal(await read(d, 7, 1024), IO_ERROR);
  assert.equal(await read(d, 2n ** 55n, 512), IO_ERROR);
  assert.equal(await read(d, 0, 100), IO_ERROR);
  assert.equal(await write(d, 8, noise(512)), IO_ERROR);
  assert.equal((await d.request([header(99), 1])).bytes[0], UNSUPPORTED);
});

Deno.test("a request that cannot be answered is a finding", async () => {
  await using b = await board([blk({ size: 4096 })]);
  for (const parts of [[new Uint8Array(15), 1], [header(FLUSH)]]) {
    const d = driver(b.vm).start();
    d.offer(parts);
    d.notify();
    assert.deepEqual([d.status() & 64, d.usedIndex()], [64, 0]);
  }
  assert.deepEqual(b.vm.findings.map(({ rule }) => rule), [
    "blk-header-short",
    "blk-status-missing",
  ]);
});

Deno.test("a host error is an I/O error", async () => {
  await using file = await image(noise(4096));
  await using b = await board([blk({ path: file.path })]);
  const d = driver(b.vm).start();
  await Deno.truncate(file.path, 512);
  assert.equal(await read(d, 4, 512), IO_ERROR);
  assert.deepEqual(await read(d, 0, 512), noise(512));
});

Deno.test("disks have names, serials and summaries", async () => {
  await using b = await board([
    blk({ size: "2M" }),
    blk({ size: 1, serial: "12345678901234567890" }),
  ]);
  assert.deepEqual(b.vm.devices.map(({ name, type }) => `${name} ${type}`), [
    "blk0 blk",
    "blk1 blk",
  ]);
  for (const [slot, id] of [[2, "12345678901234567890"], [1, "blk0".padEnd(20, "\0")]] as const) {
    const { bytes } = await driver(b.vm, { slot }).start().request([header(GET_ID), 21]);
    assert.equal(new TextDecoder().decode(bytes), `${id}\0`);
  }
  const d = driver(b.vm);
  await read(d, 2048, 4096);
  await write(d, 1, noise(512));
  const { used } = b.vm.device("blk0").queue(0).inspect();
  assert.deepEqual(used.map(({ summary }) => summary), [
    "get id",
    "read 8 sectors at 2048",
    "write 1 sector at 1",
  ]);
  assert.match(Deno.inspect(b.vm.device("blk0")), /DRIVER_OK/);
  assert.match(JSON.stringify(b.vm.device("blk0")), /DRIVER_OK/);
});

Deno.test("a reset drops the writes that have not begun", async () => {
  const data = new Uint8Array(512);
  await using b = await board([blk({ data })]);
  const d = driver(b.vm).start();
  d.offer([header(WRITE), noise(512), 1]);
  d.notify();
  assert.deepEqual(await read(d.start(), 0, 512), new Uint8Array(512));
});

Deno.test("disposal ends a long read that a stopped machine will never take", async () => {
  await using file = await image(new Uint8Array(8 * 2 ** 20));
  {
    await using b = await board([blk({ path: file.path })]);
    const d = driver(b.vm).start();
    const answer = d.offer([header(READ), 8 * 2 ** 20, 1]);
    d.notify();
    await until(() => answer()[0] === 0);
  }
  await using again = await board([blk({ path: file.path })]);
  assert.equal(again.vm.devices.length, 1);
});

Deno.test("a read-only disk refuses writes, and needs only read permission", {
  permissions: { read: true, write: false },
}, async () => {
  const path = new URL(import.meta.url);
  await using b = await board([blk({ path, readOnly: true })]);
  const d = driver(b.vm).start();
  assert.ok(d.offered(0) & 1 << 5);
  assert.equal(await write(d, 0, noise(512)), IO_ERROR);
  assert.deepEqual(await read(d, 0, 512), (await Deno.readFile(path)).slice(0, 512));
  await refuses({ path }, /cannot be opened for writing.*readOnly/);
});

Deno.test("an image has one writer at a time, under any name", async () => {
  await using file = await image(noise(512));
  await Deno.symlink(file.path, `${file.folder}/alias`);
  await using b = await board([blk({ path: file.path }), blk({ path: file.path, readOnly: true })]);
  await refuses({ path: `${file.folder}/alias` }, /another writer/);
  b.vm.stop("poweroff");
  await using next = await board([blk({ path: file.path })]);
  assert.deepEqual(await read(driver(next.vm).start(), 0, 512), noise(512));
});

Deno.test("bad options and images get one line that names the cause", async () => {
  await using file = await image(Uint8Array.of(0x51, 0x46, 0x49, 0xfb, 0, 0, 0, 3));
  await refuses({ path: file.path }, /my disk.img" is in qcow2 format/);
  await refuses({ path: `${file.path}\nx` }, /does not exist/);
  await refuses({ path: file.folder }, /is a folder/);
  await refuses({ path: "/dev/null" }, /is not a file/);
  await refuses({ size: 1, readonly: true }, /no option "readonly".*readOnly/);
  await refuses({ size: 1, readOnly: "maybe" }, /readOnly is "maybe"; it must be true or false/);
  await refuses({ size: 1, transport: "usb" }, /"usb".*pci-modern/);
  await refuses({ size: 1, serial: "x".repeat(21) }, /up to 20/);
  await refuses({ size: "big" }, /such as 64M/);
  await refuses({ size: 1, path: "x" }, /given path and size/);
  await refuses({}, /given none/);
  await refuses("disk.img", /takes an object/);
});

Deno.test("a container is known by its header or its footer", async () => {
  const marks = [["VMDK", "KDMV", 0], ["VDI", "\x7f\x10\xda\xbe", 64], ["VHD", "conectix", 1536]];
  for (const [name, magic, offset] of marks as [string, string, number][]) {
    const data = new Uint8Array(2048);
    data.set([...magic].map((character) => character.charCodeAt(0)), offset);
    await refuses({ data }, new RegExp(`in ${name} format`));
  }
});
