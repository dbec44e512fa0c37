import assert from "node:assert/strict";
import { setImmediate } from "node:timers/promises";
import type { Chain, VirtioDefinition } from "../../../devices/virtio/definition.ts";
import { virtioDevice } from "../../../devices/virtio/device.ts";
import { InputError } from "../../../runtime/errors.ts";
import { board, randomNumbers } from "../board.ts";
import {
  AVAIL,
  capabilities,
  type Descriptor,
  DESCRIPTORS,
  type Driver,
  driver,
  EVENT_IDX,
  INDIRECT,
  INDIRECT_DESC,
  NEXT,
  pciConfig,
  QUEUE_SIZE,
  until,
  USED,
  VERSION_1,
  WRITE,
} from "./driver.ts";

const bytes = (...values: number[]) => Uint8Array.from(values);
const rules = (findings: readonly { rule: string }[]) => findings.map(({ rule }) => rule);

function echo(more = {}) {
  const request = (chain: Chain) => chain.write(chain.read());
  return virtioDevice({ name: "echo", id: 4, queues: ["requests"], request, ...more });
}

/** A device that answers when the test says so. */
function slowEcho() {
  const gate = Promise.withResolvers<void>();
  const request = async (chain: Chain) => {
    const answer = chain.read();
    await gate.promise;
    chain.write(answer);
  };
  return { module: echo({ request }), release: () => (gate.resolve(), setImmediate()) };
}

Deno.test("a device works through each interface of each PCI form", async () => {
  const forms = [["pci", true], ["pci", false], ["pci-legacy", true], [
    "pci-modern",
    false,
  ]] as const;
  for (const [transport, legacy] of forms) {
    await using b = await board([echo({ transport })]);
    const d = driver(b.vm, { legacy }).start([INDIRECT_DESC]);
    const device = b.vm.device("echo");
    assert.equal(d.config.read(2, 2), transport === "pci-modern" ? 0x1044 : 0x1005);
    assert.equal(d.config.read(0x10) !== 0, transport !== "pci-modern");
    assert.equal(capabilities(d.config).length > 0, transport !== "pci-legacy");
    assert.deepEqual(device.features, ["INDIRECT_DESC", ...legacy ? [] : ["VERSION_1"]]);
    assert.equal(device.status.at(-1), "DRIVER_OK");
    b.usePic([d.config.read(0x3c, 1)]);
    for (const indirect of [false, true]) {
      const answer = await d.request([bytes(1), bytes(), bytes(2, 3), 2, 2], { indirect });
      assert.deepEqual(answer, { bytes: bytes(1, 2, 3, 0xee), length: 3 });
      assert.deepEqual(b.drain(() => assert.equal(d.isr(), 1)), [32 + device.transport.irq]);
    }
    assert.deepEqual([...b.vm.findings, ...device.diagnose()], []);
  }
});

Deno.test("the indices wrap at 65536", async () => {
  await using b = await board([echo()]);
  const d = driver(b.vm).start();
  d.offer([1]);
  for (let count = 1; count < 65540; count++) {
    d.notify();
    d.offerHead(0);
  }
  const { availIndex, usedIndex, pending } = b.vm.device("echo").queue(0).inspect();
  assert.deepEqual([availIndex, usedIndex, pending.length], [4, 3, 1]);
});

Deno.test("interrupts follow NO_INTERRUPT, or the event index if that is negotiated", async () => {
  await using b = await board([echo()]);
  const d = driver(b.vm).start();
  const interrupts = async () => (await d.request([1]), d.isr());
  b.vm.memory.writeInt(AVAIL, 2, 1);
  assert.equal(await interrupts(), 0);
  assert.deepEqual(rules(b.vm.device("echo").diagnose()), ["interrupt-suppressed"]);
  d.start([EVENT_IDX]);
  b.vm.memory.writeInt(AVAIL, 2, 1);
  b.vm.memory.writeInt(AVAIL + 4 + 2 * QUEUE_SIZE, 2, 1);
  assert.deepEqual([await interrupts(), await interrupts(), await interrupts()], [0, 1, 0]);
  assert.equal(b.vm.memory.readInt(USED + 4 + 8 * QUEUE_SIZE, 2), 3);
});

Deno.test("inspect follows a chain from pending to used, and changes nothing", async () => {
  const { module, release } = slowEcho();
  await using b = await board([module]);
  const queue = b.vm.device("echo").queue(0);
  const stages = () => {
    const { pending, inFlight, used } = queue.inspect();
    return [pending, inFlight, used].map((chains) => chains.map(({ head }) => head));
  };
  const events: unknown[] = [];
  b.vm.on("notify", (event) => events.push(event, stages()));
  b.vm.on("used", (event) => events.push(event, stages()));
  assert.equal(queue.inspect().ready, false);
  const d = driver(b.vm).start();
  d.offer([bytes(1, 2), 4], { head: 7 });
  {
    using _ = b.vm.memory.onWrite(() => assert.fail("inspect wrote to memory"));
    assert.equal(queue.inspect().pending[0].summary, "2 bytes to read, 4 to write");
  }
  d.notify();
  assert.deepEqual(stages(), [[], [7], []]);
  await release();
  await until(d.usedIndex);
  assert.deepEqual(events, [
    { device: "echo", queue: 0 },
    [[7], [], []],
    { device: "echo", queue: 0, head: 7, length: 2 },
    [[], [], [7]],
  ]);
  b.vm.stop("crash");
  assert.deepEqual(stages(), [[], [], [7]]);
  assert.throws(() => b.vm.device("echo").queue(1), RangeError);
});

Deno.test("after a reset, a request in flight touches nothing", async () => {
  const { module, release } = slowEcho();
  await using b = await board([module]);
  const d = driver(b.vm).start();
  d.offer([bytes(1), 1]);
  d.notify();
  d.start();
  let writes = 0;
  b.vm.memory.onWrite(() => writes++);
  await release();
  await new Promise<void>((resolve) => b.vm.post(resolve));
  assert.deepEqual([writes, d.isr()], [0, 0]);
});

const TABLE = 0x300000;
const offering = (list: Descriptor[], table: Descriptor[] = []) => (d: Driver) => {
  d.setDescriptors(list);
  d.setDescriptors(table, TABLE);
  d.offerHead(0);
};
const BROKEN_RINGS: [string, (d: Driver) => void][] = [
  ["descriptor-loop", offering([[0, 1, NEXT, 1], [0, 1, NEXT, 0]])],
  ["descriptor-loop", offering([[TABLE, 16, INDIRECT]], [[0, 1, NEXT, 0]])],
  ["descriptor-index", offering([[0, 1, NEXT, QUEUE_SIZE]])],
  ["descriptor-index", (d) => d.offerHead(QUEUE_SIZE)],
  ["descriptor-order", offering([[0, 1, WRITE | NEXT, 1], [0, 1, 0]])],
  ["descriptor-in-use", (d) => (d.offer([1]), d.offerHead(0))],
  ["buffer-outside-memory", offering([[0xffffff, 2, WRITE]])],
  ["buffer-outside-memory", offering([[2 ** 32, 1, 0]])],
  ["buffer-outside-memory", offering([[0xfee00000, 16, INDIRECT]])],
  ["chain-too-long", offering([[0, 0xf00000, NEXT, 1], [0, 0xf00000, 0]])],
  ["indirect-nested", offering([[TABLE, 16, INDIRECT]], [[TABLE, 16, INDIRECT]])],
  ["indirect-with-next", offering([[TABLE, 16, INDIRECT | NEXT, 1]])],
  ["indirect-length", offering([[TABLE, 17, INDIRECT]])],
  ["indirect-length", offering([[TABLE, 0, INDIRECT]])],
  ["indirect-not-negotiated", (d) => d.start().offer([1], { indirect: true })],
  ["avail-index", (d) => Array.from({ length: QUEUE_SIZE + 1 }, () => d.offerHead(0))],
];

Deno.test("a broken ring is a finding, stays inspectable, and works after a reset", async () => {
  for (const [rule, breakRing] of BROKEN_RINGS) {
    await using b = await board([echo({ request: () => Promise.resolve() })]);
    const d = driver(b.vm).start([INDIRECT_DESC]);
    const device = b.vm.device("echo");
    breakRing(d);
    d.notify();
    d.notify();
    assert.deepEqual(rules(b.vm.findings), [rule]);
    assert.match(b.vm.findings[0].message, /section \d/);
    assert.deepEqual(device.diagnose(), b.vm.findings);
    assert.deepEqual([d.status(), d.isr()], [0x4f, 2]);
    assert.ok(device.queue(0).inspect().pending.length > 0);
    await d.start().request([1]);
    assert.ok(!device.status.includes("NEEDS_RESET"));
  }
});

Deno.test("mistakes in setting up are findings", async () => {
  await using b = await board([echo({ transport: "pci-modern" })]);
  const d = driver(b.vm);
  for (const features of [[VERSION_1, 3], []]) {
    d.negotiate(features);
    assert.equal(d.status(), 3);
  }
  for (const [address, size] of [[DESCRIPTORS, 3], [2 ** 32 + DESCRIPTORS, 8]]) {
    d.negotiate([VERSION_1]);
    d.enableQueue(address, size);
    assert.equal(b.vm.device("echo").queue(0).inspect().ready, false);
  }
  d.start().notify(1);
  assert.deepEqual(rules(b.vm.findings), [
    "feature-not-offered",
    "version-1-missing",
    "queue-size",
    "ring-outside-memory",
    "no-such-queue",
  ]);
});

Deno.test("diagnose names each stall, and the device goes on once it is mended", async () => {
  await using b = await board([echo()]);
  const why = () => rules(b.vm.device("echo").diagnose());
  const d = driver(b.vm);
  d.negotiate([VERSION_1]);
  assert.deepEqual(why(), ["driver-not-ready"]);
  d.setStatus(15);
  assert.deepEqual(why(), ["queue-not-ready"]);
  d.start().offer([1]);
  assert.deepEqual(why(), ["missing-notify"]);
  d.config.write(4, 2, 0x403);
  d.notify();
  assert.deepEqual([why(), d.usedIndex()], [["bus-master-off", "intx-disabled"], 0]);
  b.usePic([11]);
  d.config.write(4, 2, 0x407);
  assert.deepEqual([d.usedIndex(), b.pins.intr, d.config.read(6, 1) & 8], [1, false, 8]);
  d.config.write(4, 2, 7);
  assert.deepEqual([why(), b.pins.intr], [["interrupt-pending"], true]);
  d.isr();
  d.setStatus(0x8f);
  assert.deepEqual(why(), ["driver-failed"]);
});

Deno.test("the BAR can be reached through configuration space", async () => {
  await using b = await board([echo()]);
  const config = pciConfig(b.vm, 1);
  const [, common, , , , window] = capabilities(config);
  config.write(window + 4, 1, config.read(common + 4, 1));
  config.write(window + 8, 4, config.read(common + 8) + 20);
  config.write(window + 12, 4, 1);
  config.write(window + 16, 1, 3);
  assert.deepEqual(b.vm.device("echo").status, ["ACKNOWLEDGE", "DRIVER"]);
  driver(b.vm).start();
  assert.equal(config.read(window + 16, 1), 15);
});

Deno.test("what a device's own code throws breaks that device and reaches the script", async () => {
  await using b = await board([echo({ request: () => Promise.reject(new Error("oops")) })]);
  const errors: unknown[] = [];
  b.vm.on("error", ({ error }) => errors.push(error));
  const d = driver(b.vm).start();
  d.offer([1]);
  d.notify();
  await until(() => errors.length);
  assert.deepEqual([errors, rules(b.vm.findings)], [[new Error("oops")], ["device-error"]]);
});

Deno.test("a bad definition is bad input", async () => {
  for (const wrong of [{ id: 0 }, { queues: [] }, { request: 1 }, { transport: "isa" }]) {
    assert.throws(() => echo(wrong), InputError);
  }
  assert.throws(() => virtioDevice({} as VirtioDefinition), InputError);
  await assert.rejects(board([echo({ id: 26, transport: "pci-legacy" })]), /no legacy form/);
});

Deno.test("random rings and registers: no throw, and no write outside what is offered", async () => {
  const fill = (chain: Chain) => chain.write(new Uint8Array(chain.writableLength + 9));
  await using b = await board([echo({ request: fill })]);
  const random = randomNumbers(2);
  const d = driver(b.vm);
  let used = 0;
  b.vm.on("used", () => used++);
  for (let round = 0; round < 1500; round++) {
    d.start([INDIRECT_DESC, EVENT_IDX].slice(random(3)));
    const list = Array.from({ length: 8 }, (): Descriptor => [
      [TABLE + random(256), DESCRIPTORS + 16 * random(8), 0xffffff][random(7) >> 2 << random(2)],
      random(2) ? 16 * random(4) : random(100),
      random(8) & random(8) | random(2) * WRITE,
      random(9),
    ]);
    d.setDescriptors(list);
    d.offerHead(random(8));
    const areas = [...list.filter(([, , flags]) => flags & WRITE), [USED, 6 + 8 * QUEUE_SIZE]];
    const stray: number[] = [];
    {
      using _ = b.vm.memory.onWrite((at, length) => {
        if (!areas.some(([start, size]) => at >= start && at + length <= start + size)) {
          stray.push(at);
        }
      });
      d.notify();
    }
    assert.deepEqual(stray, []);
    for (let count = 0; count < 10; count++) {
      const size = ([1, 2, 4] as const)[random(3)];
      const value = random(2 ** (1 + random(32)));
      b.vm.bus.write(0xc0000000 + 0x1000 * random(4) + 2 * random(30), size, value);
      b.vm.bus.out(0xc000 + random(24), size, value);
      b.vm.bus.read(0xc0000000 + 0x1000 * random(4) + random(64), size);
    }
    b.vm.device("echo").queue(0).inspect();
    b.vm.device("echo").diagnose();
  }
  assert.ok(used > 100 && b.vm.findings.length > 100);
  assert.ok(!rules(b.vm.findings).includes("device-error"));
});
