import assert from "node:assert/strict";
import { Vm } from "../../../compose.ts";
import { blk, type BlkOptions } from "../../../devices/blk/blk.ts";
import type { BlkControls } from "../../../devices/blk/disk.ts";
import { BLK_RULES } from "../../../devices/blk/rules.ts";
import { concat } from "../../../runtime/bytes.ts";
import { bare, noise, refuses, rulesOf, summariesOf, textOf, turns, until } from "../bare.ts";
import { randomNumbers } from "../board.ts";
import {
  DISCARD,
  diskDriver,
  FLUSH,
  GET_ID,
  header,
  image,
  IO_ERROR,
  OK,
  READ,
  segment,
  UNSUPPORTED,
  WRITE,
  WRITE_ZEROES,
} from "./requests.ts";

const MIB = 2 ** 20;
const refusesDisk = (options: unknown, message: RegExp) =>
  refuses(() => bare(blk(options as BlkOptions)), message);

/** A script's storage whose calls end when the test says so. */
function gatedStorage() {
  const calls: { what: string; finish(): void; fail(error: Error): void }[] = [];
  const gate = (what: string) =>
    new Promise<void>((finish, fail) => calls.push({ what, finish, fail }));
  const storage = {
    size: MIB,
    read: (position: number) => gate(`read ${position}`),
    write: (position: number) => gate(`write ${position}`),
    flush: () => gate("flush"),
  };
  return { calls, storage };
}

Deno.test("each kind of storage keeps what is written, and pads its last sector", async () => {
  const size = 6 * MIB + 100;
  const sectors = Math.ceil(size / 512);
  await using file = await image(new Uint8Array(size));
  const { path } = file;
  const data = new Uint8Array(size);
  const long = noise(5 * MIB + 512);
  const overlays = [{ path, overlay: true }, { path, overlay: `${path}.overlay` }];
  for (const options of [...overlays, { path }, { data }, { size }]) {
    await using vm = await bare(blk(options));
    const d = diskDriver(vm);
    assert.equal(d.driver.readConfig(0, 4), sectors);
    assert.deepEqual(await d.read(sectors - 1, 512), new Uint8Array(512));
    assert.equal(await d.write(3, long), OK);
    assert.deepEqual(await d.read(3, long.length), long);
    assert.equal(await d.write(sectors - 1, noise(512)), OK);
    assert.deepEqual(await d.read(sectors - 1, 512), noise(512));
    assert.equal(await d.flush(), OK);
    assert.deepEqual(rulesOf(vm), []);
  }
  for (const disk of [data, await Deno.readFile(path)]) {
    assert.deepEqual(disk.slice(1536, 1536 + long.length), long);
  }
});

Deno.test("random writes, zeroes, discards and resizes match a plain array", async () => {
  // The sectors in use straddle the place where an overlay's second group begins.
  const [first, span] = [32768 - 300, 600];
  const start = new Uint8Array((first + span) * 512);
  start.set(noise(span * 512), first * 512);
  await using file = await image(start);
  const { path } = file;
  for (const options of [{ path, overlay: true }, { path, overlay: `${path}.o` }, { path }, {}]) {
    await using vm = await bare(blk("path" in options ? options : { size: start.length }));
    const d = diskDriver(vm);
    const model = "path" in options ? start.slice(first * 512) : new Uint8Array(span * 512);
    const random = randomNumbers(7);
    for (let round = 0; round < 60; round++) {
      const at = random(span);
      const count = 1 + random(span - at);
      const [from, to] = [at * 512, (at + count) * 512];
      const action = random(5);
      if (action < 2) {
        const data = noise(Math.min(to - from, 512 << random(8)), round);
        model.set(data, from);
        assert.equal(await d.write(first + at, data), OK);
      } else if (action === 2) {
        model.fill(0, from, to);
        const range = segment(first + at, count, random(2));
        assert.equal(await d.status(header(WRITE_ZEROES), range), OK);
      } else if (action === 3) {
        assert.equal(await d.status(header(DISCARD), segment(first + at, count)), OK);
        model.set(await d.read(first + at, to - from) as Uint8Array, from);
      } else {
        await vm.device<BlkControls>("blk0").resize((first + at) * 512);
        await vm.device<BlkControls>("blk0").resize(start.length);
        model.fill(0, from);
      }
      assert.deepEqual(await d.read(first, span * 512), model, `${Object.keys(options)} ${round}`);
    }
  }
});

Deno.test("a request means the same however it is split", async () => {
  await using vm = await bare(blk({ size: "1M" }));
  const queue = diskDriver(vm).driver.queue(0);
  const random = randomNumbers(3);
  const split = (bytes: Uint8Array) => {
    const cuts = Array.from({ length: random(6) }, () => random(random(2) ? 20 : bytes.length));
    return [0, ...cuts.sort((a, b) => a - b)].map((cut, at, all) => bytes.slice(cut, all[at + 1]))
      .filter(({ length }) => length > 0);
  };
  for (let round = 0; round < 100; round++) {
    const [sector, data] = [random(2000), noise(1024, round)];
    await queue.request(...split(Uint8Array.of(...header(WRITE, sector), ...data)), 1);
    const room = split(new Uint8Array(1025)).map(({ length }) => length);
    const answer = await queue.request(...split(header(READ, sector)), ...room);
    assert.deepEqual(answer.data, Uint8Array.of(...data, OK));
  }
});

Deno.test("each rule has a request that trips it", async () => {
  const sector = new Uint8Array(512);
  const answered: [string, number, ...(Uint8Array | number)[]][] = [
    ["blk-past-end", IO_ERROR, header(READ, 7), 1024],
    ["blk-past-end", IO_ERROR, header(WRITE, 2n ** 55n), sector],
    ["blk-past-end", IO_ERROR, header(DISCARD), segment(0, 1), segment(8, 1)],
    ["blk-data-length", IO_ERROR, header(READ), 100],
    ["blk-data-direction", IO_ERROR, header(READ), sector],
    ["blk-data-direction", IO_ERROR, header(WRITE), 512],
    ["blk-flush-sector", OK, header(FLUSH, 1)],
    ["blk-flush-data", OK, header(FLUSH), sector],
    ["blk-id-length", OK, header(GET_ID), 8],
    ["blk-segment-length", IO_ERROR, header(DISCARD), new Uint8Array(12)],
    ["blk-segment-count", UNSUPPORTED, header(WRITE_ZEROES), segment(0, 1), segment(1, 1)],
    ["blk-segment-size", IO_ERROR, header(WRITE_ZEROES), segment(0, 2 ** 30)],
    ["blk-segment-flags", UNSUPPORTED, header(DISCARD), segment(0, 1, 1)],
    ["blk-segment-flags", UNSUPPORTED, header(WRITE_ZEROES), segment(0, 1, 2)],
    ["blk-unknown-request", UNSUPPORTED, header(99)],
  ];
  const tripped = new Set<string>();
  for (const [rule, status, ...parts] of answered) {
    await using vm = await bare(blk({ size: 4096 }));
    assert.deepEqual([await diskDriver(vm).status(...parts), ...rulesOf(vm)], [status, rule]);
    tripped.add(rule);
  }

  const headerAndData = Uint8Array.of(...header(WRITE), ...new Uint8Array(256));
  const split: [string[], string[], ...(Uint8Array | number)[]][] = [
    [[], ["SEG_MAX"], header(READ), 256, 256],
    [["blk-legacy-framing"], [], header(READ).subarray(8), header(READ).subarray(8), 512],
    [[], ["ANY_LAYOUT"], header(READ).subarray(8), header(READ).subarray(8), 512],
    [
      ["blk-seg-max", "blk-legacy-framing"],
      ["SEG_MAX"],
      headerAndData,
      ...[128, 128].map((length) => new Uint8Array(length)),
    ],
    [[], ["ANY_LAYOUT"], headerAndData, new Uint8Array(128), new Uint8Array(128)],
  ];
  for (const [rules, features, ...parts] of split) {
    await using vm = await bare(blk({ size: 4096, queueSize: 4, transport: "pci-legacy" }));
    assert.equal(await diskDriver(vm, "blk0", { features }).status(...parts), OK);
    assert.deepEqual(new Set(rulesOf(vm)), new Set(rules));
    for (const rule of rules) tripped.add(rule);
  }

  await using vm = await bare(blk({ size: 4096, readOnly: true }));
  const d = diskDriver(vm, "blk0", { features: [] });
  assert.deepEqual([await d.write(0, sector), await d.flush()], [IO_ERROR, OK]);
  for (const parts of [[new Uint8Array(15), 1], [header(FLUSH)]]) {
    const queue = diskDriver(vm).driver.queue(0);
    queue.offer(...parts).done.catch(() => {});
    queue.notify();
    assert.match(vm.device("blk0").status.join(), /NEEDS_RESET/);
  }
  assert.deepEqual(tripped.union(new Set(rulesOf(vm))), new Set(Object.keys(BLK_RULES)));
});

Deno.test("a read in place fills just its buffers, and the machine hears of each", async () => {
  const contents = noise(2 ** 20);
  await using file = await image(contents);
  await using vm = await bare(blk({ path: file.path }));
  const queue = diskDriver(vm).driver.queue(0);
  const { done } = queue.offer(header(READ, 8), 1, 70_000, 0, 2 ** 19 - 70_001, 1);
  const written = vm.device("blk0").queue(0).inspect().pending[0].buffers.slice(1);
  const heard = new Map<number, Uint8Array>();
  using _ = vm.memory.onWrite((at, length) => heard.set(at, vm.memory.read(at, length)));
  queue.notify();
  const { bytes } = await done;
  assert.deepEqual(bytes, concat([contents.subarray(4096, 4096 + 2 ** 19), Uint8Array.of(OK)]));
  const filled = written.filter(({ length }) => length > 0);
  assert.deepEqual(concat(filled.map(({ address }) => heard.get(address)!)), bytes);
});

Deno.test("a host error is an I/O error", async () => {
  await using file = await image(noise(4096));
  const fail = () => assert.fail("the script's storage is broken");
  await using vm = await bare(
    blk({ path: file.path }),
    blk({ storage: { size: 512, read: fail } }),
  );
  const d = diskDriver(vm);
  await Deno.truncate(file.path, 512);
  assert.equal(await d.read(4, 512), IO_ERROR);
  assert.deepEqual(await d.read(0, 512), noise(512));
  assert.equal(await diskDriver(vm, "blk1").read(0, 512), IO_ERROR);
  assert.ok(vm.device("blk1").features.includes("RO"));
  assert.match(JSON.stringify(vm.modules.map((module) => module.describe())), /is broken/);
});

Deno.test("requests on several queues are under way together, and end in any order", async () => {
  const { calls, storage } = gatedStorage();
  await using vm = await bare(blk({ storage, queues: 2 }));
  const { driver } = diskDriver(vm);
  assert.equal(driver.readConfig(34, 2), 2);
  const slow = driver.queue(0).request(header(READ, 1), 512, 1);
  const quick = driver.queue(0).request(header(WRITE, 2), noise(512), 1);
  const flush = driver.queue(1).request(header(FLUSH), 1);
  await until(() => calls.length === 3);
  assert.deepEqual(calls.map(({ what }) => what), ["read 512", "write 1024", "flush"]);
  calls[1].finish();
  assert.equal((await quick).bytes[0], OK);
  const inFlight = (queue: number) => vm.device("blk0").queue(queue).inspect().inFlight.length;
  assert.deepEqual([inFlight(0), inFlight(1)], [1, 1]);
  calls[2].fail(new Error("no space"));
  calls[0].finish();
  assert.deepEqual([(await flush).bytes[0], (await slow).bytes[512]], [IO_ERROR, OK]);
});

Deno.test("a flush ends as the host's sync of the file does", async () => {
  await using file = await image(noise(512));
  await using vm = await bare(
    blk({ path: file.path }),
    blk({ path: file.path, overlay: `${file.path}.o` }),
  );
  const { syncData } = Deno.FsFile.prototype;
  Deno.FsFile.prototype.syncData = () => Promise.reject(new Error("the host's disk has failed"));
  try {
    for (const name of ["blk0", "blk1"]) assert.equal(await diskDriver(vm, name).flush(), IO_ERROR);
  } finally {
    Deno.FsFile.prototype.syncData = syncData;
  }
});

Deno.test("a driver that cannot flush gets a flush with each write", async () => {
  const { calls, storage } = gatedStorage();
  await using vm = await bare(blk({ storage }));
  const written = diskDriver(vm, "blk0", { features: [] }).write(0, noise(512));
  for (const index of [0, 1]) {
    await until(() => calls[index]);
    assert.equal(vm.device("blk0").queue(0).inspect().inFlight.length, 1);
    calls[index].finish();
  }
  assert.deepEqual([await written, calls[1].what], [OK, "flush"]);
});

Deno.test("a reset drops the writes that have not begun, and later ones wait for the rest", async () => {
  const { calls, storage } = gatedStorage();
  await using vm = await bare(blk({ storage }));
  const queue = diskDriver(vm).driver.queue(0);
  for (let at = 0; at < 20; at++) {
    queue.offer(header(WRITE, at), noise(512), 1).done.catch(() => {});
  }
  queue.notify();
  await turns();
  const begun = calls.splice(0);
  assert.ok(begun.length > 1 && begun.length < 20);
  const later = diskDriver(vm).write(100, noise(512));
  await turns();
  assert.equal(calls.length, 0);
  for (const call of begun) call.finish();
  await until(() => calls.length > 0);
  calls[0].finish();
  assert.deepEqual([await later, ...calls.map(({ what }) => what)], [OK, "write 51200"]);
});

Deno.test("a resize reaches the file and the driver, and blames no one", async () => {
  await using file = await image(noise(4096));
  await using vm = await bare(blk({ path: file.path }), blk({ data: noise(512) }));
  const d = diskDriver(vm);
  const disk = vm.device<BlkControls>("blk0");
  await disk.resize("1M");
  await until(() => d.driver.configChanges === 1);
  assert.deepEqual([d.driver.readConfig(0, 4), disk.size], [2048, MIB]);
  assert.equal((await Deno.stat(file.path)).size, MIB);
  await disk.resize(1024);
  assert.deepEqual([await d.read(2, 512), rulesOf(vm)], [IO_ERROR, []]);
  await refuses(() => disk.resize("big"), /not a size/);
  await refuses(() => vm.device<BlkControls>("blk1").resize("1M"), /fixed size/);
});

Deno.test("on the virtual clock, the host's cache does not decide when a read ends", async () => {
  await using file = await image(noise(4096));
  const modules = [blk({ path: file.path })];
  await using vm = await Vm.create({ memory: "16M", clock: "virtual", modules });
  const read = diskDriver(vm).read(0, 512);
  assert.equal(vm.device("blk0").queue(0).inspect().inFlight.length, 1);
  assert.deepEqual(await read, noise(512));
});

Deno.test("a discard gives the file's space back", async () => {
  await using file = await image(noise(MIB));
  await using vm = await bare(blk({ path: file.path }));
  assert.equal(await diskDriver(vm).status(header(DISCARD), segment(0, 2048)), OK);
  const { size, blocks } = await Deno.stat(file.path);
  assert.ok(size === MIB && blocks! < 1024, `${size} bytes in ${blocks} blocks`);
});

Deno.test("disks have names, serials and summaries", async () => {
  await using vm = await bare(
    blk({ size: "2M" }),
    blk({ size: 1, serial: "12345678901234567890" }),
  );
  for (const [name, id] of [["blk1", "12345678901234567890"], ["blk0", "blk0".padEnd(20, "\0")]]) {
    const { bytes } = await diskDriver(vm, name).driver.queue(0).request(header(GET_ID), 21);
    assert.equal(textOf(bytes), `${id}\0`);
  }
  const d = diskDriver(vm);
  await d.read(2048, 4096);
  await d.write(1, noise(512));
  await d.status(header(DISCARD), segment(8, 16), segment(64, 8));
  assert.deepEqual(summariesOf(vm, "blk0", 0), [
    "read 8 sectors at 2048",
    "write 1 sector at 1",
    "discard 16 sectors at 8 and 1 more range",
  ]);
});

Deno.test("disposal ends a long read that a stopped machine will never take", async () => {
  await using file = await image(new Uint8Array(24 * MIB));
  {
    await using vm = await bare(blk({ path: file.path }));
    diskDriver(vm).read(0, 24 * MIB).catch(() => {});
    await until(() => vm.device("blk0").queue(0).inspect().inFlight.length > 0);
  }
  await using again = await bare(blk({ path: file.path }));
  assert.equal(again.devices.length, 1);
});

Deno.test("disposal does not wait for a script's storage that hangs", async () => {
  const { calls, storage } = gatedStorage();
  let closed = false;
  {
    await using vm = await bare(
      blk({ storage: { ...storage, close: () => void (closed = true) } }),
    );
    diskDriver(vm).write(0, noise(512)).catch(() => {});
    await until(() => calls.length > 0);
  }
  assert.ok(closed);
});

Deno.test("a read-only disk and an overlay in memory need only read permission", {
  permissions: { read: true },
}, async () => {
  const path = new URL(import.meta.url);
  await using vm = await bare(blk({ path, readOnly: true }), blk({ path, overlay: true }));
  const [d, overlaid] = [diskDriver(vm), diskDriver(vm, "blk1")];
  assert.deepEqual([await d.write(0, noise(512)), await overlaid.write(0, noise(512))], [
    IO_ERROR,
    OK,
  ]);
  assert.deepEqual(await d.read(0, 512), (await Deno.readFile(path)).slice(0, 512));
  await refusesDisk({ path }, /cannot be opened for writing.*readOnly/);
});

Deno.test("an image has one writer at a time, under any name", async () => {
  await using file = await image(noise(512));
  await Deno.symlink(file.path, `${file.folder}/alias`);
  await using vm = await bare(blk({ path: file.path }), blk({ path: file.path, readOnly: true }));
  await refusesDisk({ path: `${file.folder}/alias` }, /another writer/);
  vm.stop("poweroff");
  await using next = await bare(blk({ path: file.path }));
  assert.deepEqual(await diskDriver(next).read(0, 512), noise(512));
  const { storage } = gatedStorage();
  await refuses(() => bare(blk({ storage }), blk({ storage })), /another writer/);
});

Deno.test("bad options and images get one line that names the cause", async () => {
  await using file = await image(Uint8Array.of(0x51, 0x46, 0x49, 0xfb, 0, 0, 0, 3));
  using _socket = Deno.listen({ transport: "unix", path: `${file.folder}/socket` });
  await refusesDisk({ path: file.path }, /my disk.img" is in qcow2 format/);
  await refusesDisk({ path: `${file.path}\nx` }, /does not exist/);
  await refusesDisk({ path: file.folder }, /is a folder/);
  await refusesDisk({ path: `${file.folder}/socket` }, /is not a file/);
  await refusesDisk({ size: 1, readonly: true }, /no option "readonly".*readOnly/);
  await refusesDisk(
    { size: 1, readOnly: "maybe" },
    /readOnly is "maybe"; it must be true or false/,
  );
  await refusesDisk({ size: 1, transport: "usb" }, /"usb".*pci-modern/);
  await refusesDisk({ size: 1, serial: "x".repeat(21) }, /up to 20/);
  await refusesDisk({ size: 1, queues: 0 }, /from 1 to 64/);
  await refusesDisk({ size: 1, overlay: file.path }, /needs a path/);
  await refusesDisk({ storage: { size: 512 } }, /read\(position, bytes\)/);
  await refusesDisk({ size: "big" }, /such as 64M/);
  await refusesDisk({ size: 1, path: "x" }, /given path and size/);
  await refusesDisk({}, /given none/);
  await refusesDisk("disk.img", /takes an object/);
});

Deno.test("a container is known by its header or its footer", async () => {
  const marks = [["VMDK", "KDMV", 0], ["VDI", "\x7f\x10\xda\xbe", 64], ["VHD", "conectix", 1536]];
  for (const [name, magic, offset] of marks as [string, string, number][]) {
    const data = new Uint8Array(2048);
    data.set([...magic].map((character) => character.charCodeAt(0)), offset);
    await refusesDisk({ data }, new RegExp(`in ${name} format`));
  }
});
