/** The front end, with our own back end behind it. */

import assert from "node:assert/strict";
import {
  blk,
  net,
  vhostUser,
  vhostUserServer,
  virtioDevice,
  virtioDriver,
  Vm,
} from "../../../mod.ts";
import { words } from "../../../runtime/bytes.ts";
import { assemble } from "../../support/guest.ts";
import { scratchFolder, testWith } from "../../support/tools.ts";
import { summariesOf, turns } from "../bare.ts";
import { eventually, frame, header, join, MAC, OTHER, pattern } from "../net/card.ts";
import { serve } from "./daemons.ts";

const [READ, WRITE] = [0, 1];

async function pair(device, options, { hooks = {}, ...machine } = {}) {
  const stack = new AsyncDisposableStack();
  const socket = `${stack.use(await scratchFolder()).path}/socket`;
  const startServer = async (device) =>
    stack.use(
      await Vm.create({ memory: "16M", modules: [vhostUserServer({ socket, ...hooks }), device] }),
    );
  const server = await startServer(device);
  const modules = [vhostUser({ socket, ...options })];
  const vm = await Vm.create({ memory: "32M", modules, ...machine })
    .catch((error) => stack.disposeAsync().then(() => Promise.reject(error)));
  // The back end goes first. It shares this thread, so it could not answer a front end that waits.
  const dispose = () => stack.disposeAsync().then(() => vm[Symbol.asyncDispose]());
  return { vm, server, socket, startServer, [Symbol.asyncDispose]: dispose };
}

for (const [transport, packed] of [["pci-legacy", false], ["mmio", true]]) {
  Deno.test(`a disk of another machine works on ${transport}, through resets`, async () => {
    const data = new Uint8Array(0x10000);
    await using it = await pair(blk({ data, queues: 2 }), { type: "blk", queues: 2, transport });
    const driver = virtioDriver(it.vm, "blk0", { packed });
    for (const round of [0, 1]) {
      const sector = pattern(512, round);
      await Promise.all(
        Array.from(
          { length: 80 },
          (_, at) => driver.queue(1).request(words(WRITE, 0, at, 0), sector, 1),
        ),
      );
      assert.deepEqual(data.slice(79 * 512, 80 * 512), sector);
      const { bytes, length } = await driver.queue(0).request(words(READ, 0, 7, 0), 512, 1);
      assert.deepEqual([bytes.slice(0, 512), length], [sector, 513]);
      assert.equal(it.vm.device("blk0").queue(0).inspect().used[0].summary, "read 1 sector at 7");
      driver.start();
    }
    assert.deepEqual([...it.vm.findings, ...it.server.findings], []);
  });
}

Deno.test("an image is read and written through scattered buffers, up to its padded end", async () => {
  await using folder = await scratchFolder();
  const [path, data] = [`${folder.path}/image`, pattern(4000)];
  await Deno.writeFile(path, data);
  await using it = await pair(blk({ path }), { type: "blk" });
  const queue = virtioDriver(it.vm, "blk0").queue(0);
  const middle = await queue.request(words(READ, 0, 1, 0), 3, 1000, 22);
  assert.deepEqual([...middle.data], [...data.slice(512, 1536), 0]);
  const end = await queue.request(words(READ, 0, 7, 0), 500, 13);
  assert.deepEqual([...end.data], [...data.slice(3584), ...new Uint8Array(97)]);

  const sector = pattern(512, 9);
  const write = (at) =>
    queue.request(join(words(WRITE, 0, at, 0), sector.slice(0, 5)), sector.slice(5), 1);
  for (const at of [2, 7]) await write(at);
  assert.deepEqual(
    await Deno.readFile(path),
    join(data.slice(0, 1024), sector, data.slice(1536, 3584), sector),
  );

  // An overlay on the same image goes on seeing it as it was.
  await using other = await Vm.create({ modules: [blk({ path, overlay: true })] });
  await write(0);
  const seen = await virtioDriver(other, "blk0").queue(0).request(words(READ, 0, 0, 0), 513);
  assert.deepEqual(seen.data.slice(0, 512), data.slice(0, 512));
});

Deno.test("a served disk answers in order, though its storage does not", async () => {
  const second = Promise.withResolvers();
  const read = (position) => position === 0 ? second.promise.then(turns) : second.resolve();
  await using it = await pair(blk({ storage: { size: 4096, read } }), { type: "blk" });
  const queue = virtioDriver(it.vm, "blk0").queue(0);
  await Promise.all([0, 4].map((sector) => queue.request(words(READ, 0, sector, 0), 512, 1)));
  assert.deepEqual(summariesOf(it.vm, "blk0", 0), ["read 1 sector at 0", "read 1 sector at 4"]);
});

Deno.test("a network card of another machine sends and receives", async () => {
  await using it = await pair(net({ handler: (bytes) => bytes.reverse() }), {
    type: "net",
    mac: MAC,
  });
  const driver = virtioDriver(it.vm, "net0");
  await driver.queue(1).request(header(), frame(OTHER, MAC));
  assert.deepEqual(
    (await driver.queue(0).request(2000)).data.slice(12),
    frame(OTHER, MAC).reverse(),
  );
  assert.deepEqual([driver.readConfig(0, 1), it.server.findings], [0x52, []]);
});

Deno.test("a new configuration reaches the guest by itself, or on command", async () => {
  for (const isTold of [true, false]) {
    const before = ({ name }) => !isTold && name === "SET_BACKEND_REQ_FD" ? "handled" : undefined;
    await using it = await pair(blk({ size: "1M" }), { type: "blk" }, { hooks: { before } });
    const driver = virtioDriver(it.vm, "blk0");
    await driver.queue(0).request(words(READ, 0, 0, 0), 512, 1);
    await it.server.device("blk0").resize(2 ** 21);
    if (!isTold) await it.vm.device("blk0").syncConfig();
    await eventually(() => driver.configChanges === 1);
    assert.equal(driver.readConfig(0, 4), 4096);
  }
});

Deno.test("what a dead back end had is served by the next, once", async () => {
  const data = pattern(4096);
  await using it = await pair(blk({ data }), { type: "blk" });
  const queue = virtioDriver(it.vm, "blk0").queue(0);
  const device = it.vm.device("blk0");
  it.server.device("blk0").inject({ kind: "drop", count: 1 });
  const lost = queue.request(words(READ, 0, 1, 0), 512, 1);
  await queue.request(words(READ, 0, 2, 0), 512, 1);
  await it.server[Symbol.asyncDispose]();
  await eventually(() => !device.connected);
  assert.deepEqual(it.vm.findings.map(({ rule }) => rule), ["vhost-user-disconnected"]);
  await assert.rejects(device.syncConfig(), /is gone/);

  const unfit = await it.startServer(blk({ data, readOnly: true }));
  await eventually(() => /no longer offers DISCARD/.test(device.diagnose()[0].message));
  await unfit[Symbol.asyncDispose]();
  const next = await it.startServer(blk({ data }));
  assert.deepEqual((await lost).bytes.slice(0, 512), data.slice(512, 1024));
  assert.equal(next.device("blk0").queue(0).inspect().counts.used, 1);
});

testWith(["gcc"], "code that the back end loads is never run stale", async () => {
  const PLACE = 0x200000;
  let value = 0;
  const loader = virtioDevice({
    id: 4,
    queues: ["code"],
    // mov $value, %eax; ret
    request: (chain) => chain.write(Uint8Array.of(0xb8, ++value, 0, 0, 0, 0xc3)),
  });
  const kernel = await assemble(`mov $0x300000, %esp; 1: call ${PLACE}; mov %eax, %ebx; jmp 1b`);
  await using it = await pair(loader, { type: "rng", transport: "mmio" }, { kernel });
  const { vm } = it;
  const queue = virtioDriver(vm, "rng0").queue(0);
  for (const wanted of [1, 2, 3]) {
    const { head, done } = queue.offer(6);
    vm.memory.writeInt(vm.device("rng0").queue(0).inspect().areas.descriptor + 16 * head, 4, PLACE);
    queue.notify();
    await done;
    await vm.step(100_000);
    assert.equal(vm.regs.ebx, wanted);
  }
});

Deno.test("snapshots, records and bad back ends are refused, with the reason", async () => {
  const disk = blk({ size: "1M" });
  await using it = await pair(disk, { type: "blk" });
  await assert.rejects(it.vm.save(`${it.socket}.saved`), /blk0 is a vhost-user device/);
  await assert.rejects(
    pair(disk, { type: "blk" }, { history: true }),
    /blk0 is a vhost-user device/,
  );
  await assert.rejects(pair(disk, { type: "blk", queues: 2 }), /it has 1 of the 2 queues/);
  await assert.rejects(pair(net(), { type: "blk" }), /it has no configuration/);
  const after = (message) => void (message.reply &&= new Uint8Array(3));
  await assert.rejects(pair(disk, { type: "blk" }, { hooks: { after } }), /which is no reply/);
  await assert.rejects(
    Vm.create({ modules: [vhostUser({ socket: `${it.socket}.none`, type: "rng" })] }),
    { name: "InputError", message: /^rng0: cannot connect to .*No such file/ },
  );
  assert.throws(() => vhostUser({ socket: "s", type: "gpu" }), /type is "gpu"/);
  assert.throws(() => vhostUser({ socket: "s", type: "blk", tag: "t" }), /no option tag/);
});

Deno.test("ringside serve takes a plug-in, and its prompt sees the other machine's rings", async () => {
  await using folder = await scratchFolder("ringside-");
  const [socket, plugin] = [`${folder.path}/socket`, `${folder.path}/echo.ts`];
  await Deno.writeTextFile(
    plugin,
    `import { virtioDevice } from ${JSON.stringify(import.meta.resolve("../../../mod.ts"))};
    export default virtioDevice({ name: "echo", id: 42, queues: ["q"],
      request: (chain) => chain.write(chain.read()), summarize: () => "an echo" });`,
  );
  await using server = await serve(socket, plugin, "--repl");
  await using vm = await Vm.create({ modules: [vhostUser({ socket, type: 42 })] });
  const driver = virtioDriver(vm, "vhost0");
  assert.deepEqual([...(await driver.queue(0).request("hi", 2)).data], [104, 105]);
  await new Response("ring echo 0\n").body.pipeTo(server.child.stdin);
  assert.match(await new Response(server.child.stdout).text(), /an echo/);
  assert.equal((await server.child.status).code, 0);
  await assert.rejects(Deno.stat(socket), Deno.errors.NotFound);
});

Deno.test("once a reset is over, the back end holds none of the guest's buffers", async () => {
  await using folder = await scratchFolder("ringside-");
  const [socket, plugin] = [`${folder.path}/socket`, `${folder.path}/slow.ts`];
  await Deno.writeTextFile(
    plugin,
    `import { virtioDevice } from ${JSON.stringify(import.meta.resolve("../../../mod.ts"))};
    export default virtioDevice({ id: 4, queues: ["q"], async request(chain) {
      chain.write(Uint8Array.of(1));
      await new Promise((resolve) => setTimeout(resolve, 100));
      chain.write(Uint8Array.of(2));
    } });`,
  );
  await using _ = await serve(socket, plugin);
  await using vm = await Vm.create({ modules: [vhostUser({ socket, type: "rng" })] });
  const driver = virtioDriver(vm, "rng0");
  driver.queue(0).offer(2);
  const [{ address }] = vm.device("rng0").queue(0).inspect().pending[0].buffers;
  driver.queue(0).notify();
  await eventually(() => vm.memory.readInt(address, 1) === 1);
  driver.reset();
  assert.deepEqual([...vm.memory.read(address, 2)], [1, 2]);
});
