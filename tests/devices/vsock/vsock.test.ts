import assert from "node:assert/strict";
import { VSOCK_RULES } from "../../../devices/vsock/rules.ts";
import { virtioDriver, Vm, vsock } from "../../../mod.ts";
import { scratchFolder } from "../../support/tools.ts";
import { summariesOf, utf8 } from "../bare.ts";
import { eventually, join, le16, le32 } from "../net/card.ts";

const [REQUEST, RESPONSE, RST, SHUTDOWN, RW, CREDIT_UPDATE, CREDIT_REQUEST] = [1, 2, 3, 4, 5, 6, 7];
const textOf = (stream) => new Response(stream).text();

/** A guest whose port 1000 talks to the host's 52, unless it says otherwise. */
async function guest(options = {}) {
  const vm = await Vm.create({ memory: "32M", modules: [vsock(options)] });
  const driver = virtioDriver(vm, "vsock0");
  const say = (op, fields = {}) => {
    const { cid = 3, to = 2, from = 1000, port = 52, type = 1, flags = 0, data = "" } = fields;
    const { length = data.length, room = 100, forwarded = 0 } = fields;
    const header = join(
      ...[cid, 0, to, 0, from, port, length].map(le32),
      ...[type, op].map(le16),
      ...[flags, room, forwarded].map(le32),
    );
    return driver.queue(1).request(header, ...data.length ? [data] : []);
  };
  const hear = async (room = 4096) => {
    const { data } = await driver.queue(0).request(44, room);
    const word = (at) => new DataView(data.buffer).getUint32(at, true);
    const text = new TextDecoder().decode(data.subarray(44));
    return { port: word(16), op: word(28) >> 16, flags: word(32), forwarded: word(40), text };
  };
  const device = vm.device("vsock0");
  const open = async () => {
    using listener = device.listen(52);
    await say(REQUEST);
    assert.equal((await hear()).op, RESPONSE);
    return await listener.accept();
  };
  const dispose = () => vm[Symbol.asyncDispose]();
  return { vm, driver, device, say, hear, open, [Symbol.asyncDispose]: dispose };
}

Deno.test("the guest connects, and each way is closed by itself", async () => {
  await using g = await guest();
  const connection = await g.open();
  assert.deepEqual([connection.hostPort, connection.guestPort], [52, 1000]);
  await g.say(RW, { data: "hello, and padding", length: 5 });
  await g.say(SHUTDOWN, { flags: 2 });
  assert.equal(await textOf(connection.readable), "hello");
  const piping = new Response("goodbye").body.pipeTo(connection.writable);
  assert.deepEqual(await g.hear(4), { port: 52, op: RW, flags: 0, forwarded: 5, text: "good" });
  assert.equal((await g.hear()).text, "bye");
  assert.deepEqual(await g.hear(), { port: 52, op: SHUTDOWN, flags: 3, forwarded: 5, text: "" });
  await g.say(RST);
  await Promise.all([piping, connection.closed]);
  assert.deepEqual(summariesOf(g.vm, "vsock0", 1), [
    "3:1000 > 2:52 connect",
    "3:1000 > 2:52 5 bytes",
    "3:1000 > 2:52 shut down sending",
    "3:1000 > 2:52 reset",
  ]);
  assert.deepEqual(g.vm.findings, []);
});

Deno.test("the host connects, even before the driver starts, or is refused", async () => {
  await using g = await guest();
  const early = g.device.connect(1000);
  g.driver.start();
  const { port, op } = await g.hear();
  assert.equal(op, REQUEST);
  await g.say(RESPONSE, { port });
  (await early).close();
  assert.equal((await g.hear()).flags, 3);

  const refused = assert.rejects(g.device.connect(1000), Deno.errors.ConnectionRefused);
  await g.say(RST, { port: (await g.hear()).port });
  await refused;
  await assert.rejects(g.device.connect(1000, { timeout: 1 }), /vsock port 1000/);
  await assert.rejects(g.device.connect(-1), { name: "InputError" });
});

Deno.test("what has no listener, connection or known type is reset", async () => {
  await using g = await guest();
  using _ = g.device.listen(52);
  assert.throws(() => g.device.listen(52), /already/);
  const requests = [{ port: 53 }, { to: 9 }, { type: 2 }].map((fields) => [REQUEST, fields]);
  for (const [op, fields] of [...requests, [RW]]) {
    await g.say(op, fields);
    assert.equal((await g.hear()).op, RST);
  }
  assert.deepEqual(g.vm.findings, []);
});

Deno.test("neither end sends beyond its credit", async () => {
  await using g = await guest();
  const connection = await g.open();
  const writing = connection.writable.getWriter().write(new Uint8Array(150).fill(65));
  assert.equal((await g.hear()).text.length, 100);
  assert.match(g.device.diagnose().at(-1).message, /guest has given no credit/);
  await g.say(CREDIT_UPDATE, { forwarded: 100 });
  assert.equal((await g.hear()).text.length, 50);
  await writing;

  for (let count = 0; count < 4; count++) await g.say(RW, { data: new Uint8Array(65536) });
  await g.say(CREDIT_REQUEST);
  assert.equal((await g.hear()).forwarded, 0);
  assert.match(g.device.diagnose().at(-1).message, /host is not reading/);
  await connection.readable.getReader().read();
  assert.equal((await g.hear()).forwarded, 4 * 65536);
});

Deno.test("a guest that sends no more than its own buffer holds gets credit unasked", async () => {
  await using g = await guest();
  const reader = (await g.open()).readable.getReader();
  await g.say(RW, { data: new Uint8Array(16384), room: 16384 });
  await reader.read();
  assert.match(g.device.diagnose().at(-1).message, /packets wait for the guest/);
  const { op, forwarded } = await g.hear();
  assert.deepEqual([op, forwarded], [CREDIT_UPDATE, 16384]);
});

Deno.test("a packet has at most 64 KiB, and a write fails once the guest listens no more", async () => {
  await using g = await guest();
  const writer = (await g.open()).writable.getWriter();
  await g.say(CREDIT_UPDATE, { room: 2 ** 20 });
  const outcome = writer.write(new Uint8Array(2 ** 17)).catch((error) => error);
  assert.equal((await g.hear(2 ** 17)).text.length, 2 ** 16);
  await g.say(SHUTDOWN, { flags: 1 });
  assert.ok(await outcome instanceof Deno.errors.BrokenPipe);
});

Deno.test("a reset or a stop ends the streams, after what was sent has been read", async () => {
  for (const end of [(g) => g.say(RST), (g) => g.driver.reset(), (g) => g.vm.stop()]) {
    await using g = await guest();
    const connection = await g.open();
    await g.say(RW, { data: "last" });
    await end(g);
    const reader = connection.readable.getReader();
    assert.deepEqual((await reader.read()).value, utf8("last"));
    await assert.rejects(reader.read(), Deno.errors.ConnectionReset);
    await assert.rejects(connection.writable.getWriter().write(utf8("x")), /reset|stopped/);
  }
});

Deno.test("a driver that takes no replies is made to wait", async () => {
  await using g = await guest();
  for (let count = 0; count < 1024; count++) await g.say(RW);
  const last = g.say(RW);
  assert.equal(g.device.queue(1).inspect().pending.length, 1);
  await g.hear();
  await last;
});

Deno.test("a restored guest is told that its connections are gone", async () => {
  await using folder = await scratchFolder();
  await using g = await guest();
  await g.open();
  g.driver.queue(2).offer(4);
  g.driver.queue(2).notify();
  await g.vm.save(`${folder.path}/saved`);
  await using copy = await Vm.restore(`${folder.path}/saved`);
  const events = (vm) => summariesOf(vm, "vsock0", 2);
  await eventually(() => events(copy).length > 0);
  assert.deepEqual([events(copy), events(g.vm)], [["transport reset"], []]);
});

Deno.test("other programs reach the guest, and are reached, through Unix sockets", async () => {
  await using folder = await scratchFolder();
  const path = `${folder.path}/v`;
  await using g = await guest({ path });
  const caller = await Deno.connect({ transport: "unix", path });
  await caller.write(utf8("CONNECT 1000\nping"));
  const { port } = await g.hear();
  await g.say(RESPONSE, { port });
  assert.equal((await g.hear()).text, "ping");
  await g.say(RW, { port, data: "pong" });
  await g.say(SHUTDOWN, { port, flags: 3 });
  assert.equal(await textOf(caller.readable), `OK ${port}\npong`);
  assert.equal((await g.hear()).op, RST);

  await g.say(REQUEST);
  assert.equal((await g.hear()).op, RST);
  using server = Deno.listen({ transport: "unix", path: `${path}_52` });
  await g.say(REQUEST);
  assert.equal((await g.hear()).op, RESPONSE);
  await g.say(RW, { data: "called" });
  await g.say(SHUTDOWN, { flags: 2 });
  assert.equal(await textOf((await server.accept()).readable), "called");
});

Deno.test("the device has no legacy form, and no reserved address", async () => {
  await assert.rejects(Vm.create({ modules: [vsock({ transport: "pci-legacy" })] }), /no legacy/);
  assert.throws(() => vsock({ cid: 2 }), /cid is 2/);
});

const MISTAKES = [
  ["vsock-short-packet", (g) => g.driver.queue(1).request(new Uint8Array(43))],
  ["vsock-short-packet", (g) => g.say(RW, { data: "ab", length: 3 })],
  ["vsock-unknown-op", (g) => g.say(8)],
  ["vsock-small-buffer", (g) => g.say(CREDIT_REQUEST).then(() => g.driver.queue(0).request(43))],
  ["vsock-source-cid", (g) => g.say(RW, { cid: 4 })],
  ["vsock-credit-exceeded", (g) => g.say(RW, { data: new Uint8Array(256 * 1024 + 1) })],
  ["vsock-bad-credit", (g) => g.say(CREDIT_UPDATE, { forwarded: 1 })],
  ["vsock-out-of-turn", (g) => g.say(RESPONSE)],
  ["vsock-out-of-turn", (g) => g.say(SHUTDOWN, { flags: 2 }).then(() => g.say(RW, { data: "x" }))],
];

Deno.test("each vsock rule has a mistake that breaks it", async () => {
  for (const [rule, mistake] of MISTAKES) {
    await using g = await guest();
    await g.open();
    await mistake(g);
    assert.deepEqual(g.vm.findings.map(({ rule }) => rule), [rule]);
  }
  assert.deepEqual(new Set(MISTAKES.map(([rule]) => rule)), new Set(Object.keys(VSOCK_RULES)));
});
