/** The back end, with a test for its front end that speaks the protocol by hand. */

import assert from "node:assert/strict";
import { libc } from "../../../devices/host/libc.ts";
import { newEventCounter, signalEvent, takeEvent } from "../../../devices/host/poller.ts";
import { mapFile, newMemoryFile } from "../../../devices/host/shared-memory.ts";
import { closeAll, connect, receive, send } from "../../../devices/host/unix-socket.ts";
import { longs, REQUEST } from "../../../devices/vhost-user/protocol.ts";
import { blk, rng, vhostUserServer, virtioDevice, Vm } from "../../../mod.ts";
import { viewOf, words } from "../../../runtime/bytes.ts";
import { scratchFolder } from "../../support/tools.ts";
import { randomNumbers } from "../board.ts";
import { eventually, join } from "../net/card.ts";

const NOTHING = new Uint8Array(0);
const NEED_REPLY = 9;
const VERSION_1 = 1n << 32n;
const HIGH = 5 * 2 ** 32;
const USER = 0x7f00_0000_0000;
const SIZE = 0x10000;
const FILE_NAME = "ringside-test-front-end";

const reverser = virtioDevice({
  name: "reverser",
  id: 42,
  queues: ["first", "second"],
  setup() {
    const config = Uint8Array.of(1, 2, 3, 4);
    return {
      request: (chain) => chain.write(chain.read().reverse()),
      config: () => config,
      configFields: [{ name: "fixed", offset: 0, size: 2 }, {
        name: "free",
        offset: 2,
        size: 2,
        writable: true,
      }],
      writeConfig: (offset, bytes) => config.set(bytes, offset),
    };
  },
});

async function served(device = reverser, hooks = {}) {
  const stack = new AsyncDisposableStack();
  const socket = `${stack.use(await scratchFolder()).path}/socket`;
  const modules = [vhostUserServer({ socket, ...hooks }), device];
  const vm = stack.use(await Vm.create({ memory: "16M", modules }));
  return Object.assign(stack, { vm, socket });
}

/** Its memory is two regions of one file, side by side above 4 GiB. */
function frontEnd(path) {
  libc();
  const socket = connect(path);
  const file = newMemoryFile(FILE_NAME, 2 * SIZE);
  const { bytes: memory, unmap } = mapFile(file, 0, 2 * SIZE);
  const [kick, call] = [newEventCounter(), newEventCounter()];
  const post = (request, payload = NOTHING, fds = [], flags = NEED_REPLY) =>
    send(socket, join(words(REQUEST[request] ?? request, flags, payload.length), payload), fds);
  /** The payload of the next reply, or "closed". */
  const next = async () => {
    let got;
    await eventually(() => got = receive(socket, 4096));
    return got.bytes.length ? got.bytes.slice(12) : "closed";
  };
  const ask = (...message) => (post(...message), next());
  const tell = async (...message) => assert.deepEqual(await ask(...message), longs(0));
  const region = (index) => [HIGH + index * SIZE, SIZE, USER + index * 2 * SIZE, index * SIZE];
  const start = async (index, base = 0) => {
    const ring = USER + index * 0x3000;
    await tell("SET_VRING_NUM", words(index, 8));
    await tell("SET_VRING_BASE", words(index, base));
    await tell("SET_VRING_ADDR", longs(index, ring, ring + 0x2000, ring + 0x1000, 0));
    await tell("SET_VRING_CALL", longs(index), [call]);
    await tell("SET_VRING_KICK", longs(index), [kick]);
  };
  const prepare = async () => {
    await tell("SET_FEATURES", longs(VERSION_1));
    await tell("SET_MEM_TABLE", longs(2, ...region(1), ...region(0)), [file, file]);
  };
  /** Offers four bytes that lie across the two regions, and room for four. */
  const offer = (index) => {
    const view = viewOf(memory.subarray(index * 0x3000));
    memory.set([1, 2, 3, 4, 0, 0, 0, 0], SIZE - 2);
    memory.set(join(longs(HIGH + SIZE - 2), words(4, 0x10001)), index * 0x3000);
    memory.set(join(longs(HIGH + SIZE + 2), words(4, 2)), index * 0x3000 + 16);
    view.setUint16(0x1002, view.getUint16(0x1002, true) + 1, true);
    signalEvent(kick);
  };
  const used = (index) => viewOf(memory).getUint16(index * 0x3000 + 0x2002, true);
  const dispose = () => (unmap(), closeAll(socket, file, kick, call));
  return {
    ...{ socket, file, call, memory, post, next, ask, tell, region, prepare, start, offer, used },
    [Symbol.dispose]: dispose,
  };
}

/** Other tests share the process, so this counts only what came from `frontEnd`. */
function leftovers() {
  const links = [...Deno.readDirSync("/proc/self/fd")].map(({ name }) => {
    try {
      return Deno.readLinkSync(`/proc/self/fd/${name}`);
    } catch {
      return "";
    }
  });
  return [...links, ...Deno.readTextFileSync("/proc/self/maps").split("\n")]
    .filter((line) => line.includes(FILE_NAME));
}

Deno.test("rings above 4 GiB start and stop one at a time, for one front end after another", async () => {
  await using server = await served();
  assert.equal((await Deno.stat(server.socket)).mode & 0o777, 0o600);
  const device = server.vm.device("reverser");
  for (let round = 0; round < 2; round++) {
    using front = frontEnd(server.socket);
    assert.deepEqual(await front.ask("GET_QUEUE_NUM"), longs(2));
    await front.prepare();
    await front.start(1);
    front.offer(1);
    await eventually(() => takeEvent(front.call) === "set");
    assert.deepEqual([...front.memory.subarray(SIZE + 2, SIZE + 6)], [4, 3, 2, 1]);
    assert.equal(device.queue(1).inspect().used[0].buffers[0].address, HIGH + SIZE - 2);

    assert.deepEqual(await front.ask("GET_VRING_BASE", words(1, 0)), words(1, 1));
    front.offer(1);
    front.offer(0);
    await front.start(0);
    assert.deepEqual([front.used(0), front.used(1)], [1, 1]);
    await front.start(1, 1);
    assert.deepEqual([front.used(0), front.used(1)], [1, 2]);
  }
  await eventually(() => leftovers().length === 0);
  assert.deepEqual(server.vm.findings, []);
  assert.ok(device.diagnose().some(({ message }) => /no front end/.test(message)));
  await assert.rejects(server.vm.save(`${server.socket}.saved`), /vhost-user/);
});

Deno.test("with protocol features a ring waits to be enabled, and regions come one by one", async () => {
  await using server = await served();
  using front = frontEnd(server.socket);
  await front.tell("SET_FEATURES", longs(VERSION_1 | 1n << 30n));
  for (const index of [0, 1]) {
    await front.tell("ADD_MEM_REG", longs(0, ...front.region(index)), [front.file]);
  }
  await front.start(0);
  front.offer(0);
  assert.match(server.vm.device("reverser").diagnose().at(-1).message, /SET_VRING_ENABLE/);
  await front.tell("SET_VRING_ENABLE", words(0, 1));
  assert.equal(front.used(0), 1);

  await front.tell("REM_MEM_REG", longs(0, ...front.region(1)));
  front.offer(0);
  await eventually(() => server.vm.findings.length > 0);
  assert.equal(server.vm.findings[0].rule, "buffer-outside-memory");
});

Deno.test("a pause keeps the device's state and a reboot does not, though one ring is unused", async () => {
  let resets = 0;
  const queues = ["unused", "used"];
  await using server = await served(
    virtioDevice({ id: 42, queues, request() {}, reset: () => resets++ }),
  );
  using front = frontEnd(server.socket);
  const stopAndStart = async (base) => {
    for (const index of [0, 1]) await front.ask("GET_VRING_BASE", words(index, 0));
    if (base === 0) front.memory.fill(0);
    await front.prepare();
    await front.start(0);
    await front.start(1, base);
  };
  front.offer(1);
  await front.prepare();
  await front.start(1);
  await stopAndStart(1);
  assert.equal(resets, 1);
  await stopAndStart(0);
  assert.equal(resets, 2);
  assert.ok(server.vm.devices[0].queues.every((queue) => queue.inspect().ready));
});

Deno.test("a stop waits for the requests in flight", async () => {
  await using server = await served();
  using front = frontEnd(server.socket);
  const device = server.vm.device("reverser");
  const fault = device.inject({ kind: "hold" });
  await front.prepare();
  front.offer(0);
  await front.start(0);
  const stopping = front.ask("GET_VRING_BASE", words(0, 0));
  setTimeout(() => fault.clear(), 20);
  assert.deepEqual([await stopping, front.used(0)], [words(0, 1), 1]);
});

Deno.test("the configuration is read, and written where it may be", async () => {
  await using server = await served();
  using front = frontEnd(server.socket);
  await front.tell("SET_CONFIG", join(words(2, 1, 0), [9]));
  assert.deepEqual(await front.ask("SET_CONFIG", join(words(1, 2, 0), [7, 7])), longs(1));
  const head = words(1, 5, 0);
  assert.deepEqual(
    await front.ask("GET_CONFIG", join(head, new Uint8Array(5))),
    join(head, [2, 9, 4, 0, 0]),
  );
  assert.deepEqual(await front.ask("GET_CONFIG", words(0, 300, 0)), NOTHING);
});

Deno.test("a script takes messages before and after the built-in handler", async () => {
  const seen = [];
  await using server = await served(reverser, {
    async before(message) {
      await undefined;
      if (message.request === 100) return (message.reply = message.payload.toReversed(), "handled");
      if (message.name === "SET_FEATURES") return "error";
      if (message.request === 103) throw new Error("a bug in the hook");
    },
    after(message, verdict) {
      seen.push(`${message.name} ${verdict}`);
      if (message.name === "GET_QUEUE_NUM") message.reply = longs(1);
      return message.request === 101 ? "handled" : "not-handled";
    },
  });
  using front = frontEnd(server.socket);
  assert.deepEqual(await front.ask(100, Uint8Array.of(1, 2)), Uint8Array.of(2, 1));
  assert.deepEqual(await front.ask("SET_FEATURES", longs(0)), longs(1));
  assert.deepEqual(await front.ask("GET_QUEUE_NUM"), longs(1));
  assert.deepEqual([await front.ask(101), await front.ask(102)], [longs(0), longs(1)]);
  assert.deepEqual(seen, [
    "request 100 handled",
    "SET_FEATURES error",
    "GET_QUEUE_NUM handled",
    "request 101 not-handled",
    "request 102 not-handled",
  ]);
  assert.deepEqual(await front.ask(103), longs(1));
  await assert.rejects(server.vm.wait(), /a bug in the hook/);
});

Deno.test("a bad message is refused or ends the connection, and leaks nothing", async () => {
  await using server = await served();
  const raw =
    (...parts) => (front) => (send(front.socket, join(...parts), [front.file]), front.next());
  const table = (front, ...fields) => front.ask("SET_MEM_TABLE", longs(1, ...fields), [front.file]);
  const cases = [
    [/stopped after 5 of/, raw([1, 0, 0, 0, 1])],
    [/has 5000 bytes/, raw(words(1, 1, 5000))],
    [/version 2/, raw(words(1, 2, 0))],
    [/too many descriptors/, (it) => it.ask("SET_OWNER", NOTHING, new Array(12).fill(it.file))],
    [/request 999 .* unknown/, (it) => it.ask(999, NOTHING, [it.file], 1)],
    [/cannot have 4 bytes/, (it) => it.ask("SET_FEATURES", words(0))],
    [/1 descriptors, not 0/, (it) => it.ask("GET_FEATURES", NOTHING, [it.file])],
    [/0 descriptors, not 1/, (it) => it.ask("SET_VRING_CALL", longs(0))],
    [
      /1 descriptors, not 2/,
      (it) => it.ask("SET_MEM_TABLE", longs(2, ...it.region(0), ...it.region(1)), [it.file]),
    ],
    [/do not hold 1 regions/, (it) => table(it, 0, SIZE)],
    [/in a file of 131072 bytes/, (it) => table(it, 0, 2 * SIZE, USER, 4096)],
    [/impossible/, (it) => table(it, 0, 2n ** 64n - 1n, USER, 0)],
    [
      /overlaps/,
      (it) =>
        it.ask("SET_MEM_TABLE", longs(2, ...it.region(0), ...it.region(0)), [it.file, it.file]),
    ],
    [/no ring 2/, (it) => it.ask("SET_VRING_NUM", words(2, 8))],
    [/cannot have 512 entries/, (it) => it.ask("SET_VRING_NUM", words(0, 512))],
    [/in no region/, (it) => it.ask("SET_VRING_ADDR", longs(0, USER, USER, USER, 0))],
    [
      /no size or no address/,
      (it) => it.prepare().then(() => it.ask("SET_VRING_KICK", longs(0), [it.file])),
    ],
    [
      /is running/,
      (it) => it.prepare().then(() => it.start(0)).then(() => it.ask("SET_VRING_NUM", words(0, 4))),
    ],
    [
      /refuses the features/,
      (it) => it.tell("SET_FEATURES", longs(0)).then(() => it.ask("SET_VRING_KICK", longs(256))),
    ],
  ];
  for (const [complaint, mistake] of cases) {
    using front = frontEnd(server.socket);
    const answer = await mistake(front);
    if (answer !== "closed") assert.deepEqual(answer, longs(1));
    assert.match(server.vm.findings.at(-1).message, complaint);
  }
  await eventually(() => leftovers().length === 0);
});

Deno.test("random messages and random rings leave the back end standing", async () => {
  await using server = await served(blk({ size: "1M" }));
  const random = randomNumbers(7);
  const requests = Object.values(REQUEST).filter((id) => id !== REQUEST.GET_VRING_BASE);
  for (let round = 0; round < 20; round++) {
    using front = frontEnd(server.socket);
    await front.prepare();
    await front.start(0);
    for (let count = 0; count < 30; count++) {
      front.memory[[0, 0x1000, 0x2000][random(3)] + random(24)] = random(3) && random(256);
      if (random(3) === 0) front.offer(0);
      const length = [0, 1, 1, 2, 5][random(5)];
      const pick = () => [0, 1, 8 * 2 ** 32, SIZE, HIGH, USER, random(2 ** 30)][random(7)];
      const payload = longs(...Array.from({ length }, pick));
      front.post(requests[random(requests.length)], payload, random(4) ? [] : [front.file]);
    }
    await front.next();
  }
  using front = frontEnd(server.socket);
  assert.deepEqual(await front.ask("GET_QUEUE_NUM"), longs(1));
  await server.vm[Symbol.asyncDispose]();
});

Deno.test("a socket serves one device, and is removed afterwards", async () => {
  await using folder = await scratchFolder();
  const socket = `${folder.path}/socket`;
  const create = (...devices) => Vm.create({ modules: [...devices, vhostUserServer({ socket })] });
  await assert.rejects(create(rng(), rng()), /serves one device/);
  await using vm = await create(rng());
  await assert.rejects(create(rng()), /listens there already/);
  await vm[Symbol.asyncDispose]();
  await assert.rejects(Deno.stat(socket), Deno.errors.NotFound);
});
