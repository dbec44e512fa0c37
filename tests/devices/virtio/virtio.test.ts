import assert from "node:assert/strict";
import { Vm } from "../../../compose.ts";
import type { Chain, Supply, VirtioContext } from "../../../devices/virtio/definition.ts";
import { virtioDevice } from "../../../devices/virtio/device.ts";
import { virtioDriver } from "../../../devices/virtio/driver/driver.ts";
import { InputError } from "../../../runtime/errors.ts";
import { board, randomNumbers } from "../board.ts";
import {
  AVAIL,
  AVAIL_BIT,
  bytes,
  DATA,
  DESCRIPTORS,
  echo,
  EVENT_IDX,
  FORMS,
  gated,
  NEXT,
  rig,
  RING_PACKED,
  RING_RESET,
  rules,
  settled,
  SIZE,
  USED,
  USED_BIT,
  WRITE,
} from "./rig.ts";

Deno.test("a device gets iovecs only while it may touch the guest unrecorded", async () => {
  for (const history of [false, true]) {
    const seen: boolean[] = [];
    const request = async (chain) => {
      seen.push(chain.iovecs("writable", 0, 4) !== undefined);
      await undefined;
      seen.push(chain.iovecs("writable", 0, 4) !== undefined);
    };
    await using vm = await Vm.create({ memory: "2M", history, modules: [echo({ request })] });
    await virtioDriver(vm, "echo").queue(0).request(4);
    assert.deepEqual(seen, [!history, false]);
  }
});

Deno.test("a request means the same however it is split, on each transport and ring", async () => {
  const random = randomNumbers(7);
  const cut = (length: number) => {
    const ends = [0, random(length + 1), random(length + 1), length].sort((a, b) => a - b);
    return ends.slice(1).map((end, index) => [ends[index], end]);
  };
  for (const [transport, options] of FORMS) {
    await using b = await board([echo({ transport, queueSize: 8 })]);
    for (const features of [[], ["INDIRECT_DESC", "EVENT_IDX"]]) {
      const queue = virtioDriver(b.vm, "echo", { ...options, features }).queue(0);
      for (let round = 0; round < 20; round++) {
        const sent = new Uint8Array(random(50)).map(() => random(256));
        const room = random(50);
        const { data } = await queue.request(
          ...cut(sent.length).map(([start, end]) => sent.subarray(start, end)),
          ...cut(room).map(([start, end]) => end - start),
        );
        assert.deepEqual(data, sent.subarray(0, room));
      }
      const { layout, counts } = b.vm.device("echo").queue(0).inspect();
      assert.equal(layout, options.packed ? "packed" : "split");
      assert.deepEqual(counts, { notifications: 20, used: 20, interrupts: 20 });
    }
    assert.deepEqual([...b.vm.findings, ...b.vm.device("echo").diagnose()], []);
  }
});

Deno.test("each PCI form has its own IDs and BARs, and MMIO its version", async () => {
  const seen = async (transport: string, id = 4) => {
    await using r = await rig({ transport, id });
    if (r.device.transport.base) return [0, 4, 8].map((at) => r.vm.bus.read(r.base + at, 4));
    return [r.pci.read(2, 2), r.pci.bar(0) !== 0, r.pci.capability(9) !== 0];
  };
  assert.deepEqual(await seen("pci"), [0x1005, true, true]);
  assert.deepEqual(await seen("pci-legacy"), [0x1005, true, false]);
  assert.deepEqual(await seen("pci-modern"), [0x1044, false, true]);
  assert.deepEqual(await seen("pci", 26), [0x105a, false, true]);
  assert.deepEqual(await seen("mmio"), [0x74726976, 2, 4]);
  assert.deepEqual(await seen("mmio-legacy"), [0x74726976, 1, 4]);
});

Deno.test("the indices wrap at 65536", async () => {
  await using r = await rig({ transport: "mmio" });
  r.start();
  r.describe([[DATA, 1, WRITE]]);
  for (let count = 0; count < 65540; count++) {
    r.notify();
    r.offerHead(0);
  }
  const { availIndex, usedIndex, pending } = r.device.queue(0).inspect();
  assert.deepEqual([availIndex, usedIndex, pending.length, r.vm.findings], [4, 3, 1, []]);
});

Deno.test("split: interrupts follow NO_INTERRUPT, or else the event index", async () => {
  await using r = await rig();
  const interrupts = () => (r.submit(), r.isr());
  r.start();
  r.vm.memory.writeInt(AVAIL, 2, 1);
  assert.equal(interrupts(), 0);
  r.start(EVENT_IDX);
  r.vm.memory.writeInt(AVAIL + 4 + 2 * SIZE, 2, 1);
  assert.deepEqual([interrupts(), interrupts(), interrupts()], [0, 1, 0]);
  assert.equal(r.vm.memory.readInt(USED + 4 + 8 * SIZE, 2), 3);
});

Deno.test("packed: a ring of any size wraps, and interrupts follow the event area", async () => {
  await using r = await rig();
  r.negotiate(RING_PACKED, EVENT_IDX);
  r.enable({ size: 3 });
  r.set("status", 15);
  const { memory } = r.vm;
  let position = 0;
  /** Offers a chain of two, and returns the used descriptor's length, ID and flags, and the ISR. */
  const exchange = (id: number, events: number) => {
    const [first, second] = [position++, position++];
    const mark = (at: number) => at % 6 < 3 ? AVAIL_BIT : USED_BIT;
    const slot = (at: number) => DESCRIPTORS + 16 * (at % 3);
    memory.writeInt(AVAIL, 4, events);
    r.describe([[DATA + 8, 4, id, WRITE | mark(second)]], slot(second));
    r.describe([[DATA, 2, 0, NEXT | mark(first)]], slot(first));
    r.notify();
    return [...[8, 12, 14].map((field) => memory.readInt(slot(first) + field, 2)), r.isr()];
  };
  assert.deepEqual(exchange(7, 0), [2, 7, 0x8082, 1]);
  assert.deepEqual(exchange(8, 0x1_0000), [2, 8, 0x8082, 0]);
  assert.deepEqual(exchange(9, 0x2_8001), [2, 9, 0x0002, 0]);
  assert.deepEqual(exchange(5, 0x2_8001), [2, 5, 0x8082, 1]);
  const { availIndex, usedIndex, wrap } = r.device.queue(0).inspect();
  assert.deepEqual([availIndex, usedIndex, wrap], [2, 2, { avail: true, used: true }]);
  assert.deepEqual(r.vm.findings, []);
});

Deno.test("MSI-X: each event has its vector, and waits while that is masked", async () => {
  await using r = await rig({ transport: "pci", config: () => bytes(0x5a) });
  r.negotiate();
  const { control, table, pending } = r.useMsix();
  assert.deepEqual([r.map("configVector", 0), r.map("vector", 1)], [0, 1]);
  r.enable();
  r.set("status", 15);
  r.submit();
  assert.deepEqual([r.drain(), r.pci.read(6, 1) & 8], [[0x41], 0]);
  const masks = [
    (on: number) => r.vm.bus.write(table + 16 + 12, 4, on),
    (on: number) => r.pci.write(control - 2, 4, (2 | on) << 30),
  ];
  for (const mask of masks) {
    mask(1);
    r.submit();
    assert.deepEqual([r.drain(), r.vm.bus.read(pending, 4), r.why()], [[], 2, [
      "interrupt-masked",
    ]]);
    mask(0);
    assert.deepEqual([r.drain(), r.vm.bus.read(pending, 4), r.why()], [[0x41], 0, []]);
  }
  r.device.inject({ kind: "invent-interrupt" });
  await settled(r.vm);
  assert.deepEqual([r.drain(), r.isr()], [[0x40], 2]);
  r.claim();
  assert.deepEqual([r.get("vector"), r.vm.bus.in(r.pci.bar(0) + 24, 1)], [0xffff, 0x5a]);
  assert.deepEqual(r.vm.findings, []);
});

Deno.test("the BAR can be reached through configuration space", async () => {
  await using r = await rig();
  const [common, window] = [r.pci.capability(9, 1), r.pci.capability(9, 5)];
  r.pci.read(window + 16);
  r.pci.write(window + 4, 1, r.pci.read(common + 4, 1));
  r.pci.write(window + 8, 4, r.pci.read(common + 8) + 20);
  r.pci.write(window + 12, 4, 1);
  r.start();
  assert.equal(r.pci.read(window + 16, 1), 15);
  r.pci.write(window + 16, 1, 0);
  assert.deepEqual([r.device.status, r.vm.findings], [[], []]);
});

Deno.test("features go past 64 bits, and the configuration has generations", async () => {
  for (const transport of ["pci-modern", "mmio"]) {
    let device!: VirtioContext;
    const config = bytes(1, 2);
    const setup = (_, context: VirtioContext) => (device = context, {
      features: { FAR: 130 },
      config: () => config,
      writeConfig: (offset: number, written: Uint8Array) => config.set(written, offset),
      request() {},
    });
    await using r = await rig({ transport, setup });
    const driver = virtioDriver(r.vm, "echo");
    r.set("offeredSelect", 4);
    assert.deepEqual([r.get("offered"), r.device.features], [4, ["FAR", "VERSION_1"]]);
    driver.writeConfig(1, 1, 9);
    device.configChanged();
    await settled(r.vm);
    assert.deepEqual([driver.readConfig(0, 2), driver.configChanges, r.get("generation")], [
      0x901,
      1,
      1,
    ]);
  }
});

Deno.test("inspect follows a chain from pending to used, and changes nothing", async () => {
  const { request, release } = gated();
  const summarize = (chain: Chain, answer?: Uint8Array) => `${chain.read()} -> ${answer}`;
  await using r = await rig({ request, summarize });
  const queue = r.device.queue(0);
  const stages = () => {
    const { pending, inFlight, used } = queue.inspect();
    return [pending, inFlight, used].map((chains) => chains.length).join("");
  };
  const events: unknown[] = [];
  assert.equal(queue.inspect().ready, false);
  r.start();
  for (const name of ["notify", "used", "interrupt"] as const) {
    r.vm.on(name, (event) => events.push(event, stages()));
  }
  r.vm.memory.write(DATA, bytes(1, 2));
  r.describe([[DATA, 2, NEXT, 1], [DATA + 8, 1, WRITE]]);
  r.offerHead(0);
  {
    using _ = r.vm.memory.onWrite(() => assert.fail("inspect wrote to memory"));
    assert.equal(queue.inspect().pending[0].summary, "1,2 -> undefined");
  }
  r.notify();
  assert.equal(stages(), "010");
  await release();
  await settled(r.vm);
  const source = { device: "echo", queue: 0 };
  assert.deepEqual(events, [
    ...[source, "100"],
    ...[{ ...source, head: 0, length: 1, summary: "1,2 -> 1" }, "001"],
    ...[{ ...source, outcome: "sent" }, "001"],
  ]);
  r.vm.memory.write(DATA, new Uint8Array(16));
  r.submit([[0, 1, NEXT, 0]]);
  r.vm.stop("crash");
  const { pending: [broken], used: [used] } = queue.inspect();
  assert.deepEqual([broken.broken, used.summary, used.written], ["descriptor-loop", "1,2 -> 1", 1]);
  assert.throws(() => r.device.queue(1), RangeError);
});

Deno.test("after a reset of the device or the queue, a request touches nothing", async () => {
  for (const [register, value] of [["status", 0], ["queueReset", 1]] as const) {
    for (const answersFirst of [false, true]) {
      const { request, release } = gated();
      await using r = await rig({ request });
      r.start(RING_RESET);
      r.submit([[DATA, 1, NEXT, 1], [DATA + 8, 1, WRITE]]);
      // The answer is then on its way, and has not arrived.
      if (answersFirst) await (release(), Promise.resolve().then().then().then().then());
      r.set(register, value);
      let writes = 0;
      r.vm.memory.onWrite(() => writes++);
      await release();
      await settled(r.vm);
      assert.deepEqual([r.get(register), r.usedIndex(), writes, r.isr()], [0, 0, 0, 0]);
    }
  }
});

/** A device that deals the bytes of `packets` over as many receive buffers as they take. */
function receiver() {
  const [packets, calls] = [[] as Uint8Array[], [] as string[]];
  const module = virtioDevice({
    name: "nic",
    id: 1,
    transport: "mmio",
    queues: [{ name: "receive", onDemand: true, buffers: "writable" }, "other"],
    setup: (_, device) => ({
      request() {},
      available(supply: Supply) {
        while (packets.length > 0 && supply.peek(Math.ceil(packets[0].length / 2) - 1)) {
          for (let rest = packets.shift()!; rest.length > 0;) {
            const chain = supply.take()!;
            rest = rest.subarray(chain.write(rest));
            chain.use();
          }
        }
      },
      ready: () => calls.push("ready"),
      reset: () => calls.push("reset"),
      resetQueue: (queue) => calls.push(`queue ${queue}`),
      controls: {
        send: (packet: Uint8Array) => (packets.push(packet), device.wake(0)),
        get buffers() {
          return device.waiting(0);
        },
      },
    }),
  });
  return { module, calls };
}

Deno.test("an on-demand queue keeps its chains until the device has data", async () => {
  const { module, calls } = receiver();
  await using b = await board([module]);
  const nic = b.vm.device<{ send(packet: Uint8Array): void; buffers: number }>("nic");
  const driver = virtioDriver(b.vm, "nic", { features: ["RING_RESET"], packed: true });
  assert.deepEqual(rules(nic.diagnose()), ["no-receive-buffers"]);
  const queue = driver.queue(0);
  const first = queue.offer(2);
  queue.notify();
  nic.send(bytes(1, 2, 3));
  await settled(b.vm);
  assert.deepEqual([nic.buffers, nic.queue(0).inspect().pending.length, nic.diagnose()], [
    1,
    1,
    [],
  ]);
  const answers = [await queue.request(2), await first.done];
  assert.deepEqual(answers.map(({ data }) => data), [bytes(3), bytes(1, 2)]);
  assert.equal(nic.queue(0).inspect().counts.interrupts, 1);

  const lost = queue.request(2);
  driver.resetQueue(0);
  await assert.rejects(lost, /was reset/);
  nic.send(bytes(4));
  assert.deepEqual((await driver.queue(0).request(2)).data, bytes(4));
  assert.deepEqual([calls, b.vm.findings], [["reset", "ready", "queue 0"], []]);
});

Deno.test("one notification moves a bounded amount, and the rest follows", async () => {
  await using r = await rig({ request() {} });
  r.start();
  r.describe(new Array(SIZE).fill([DATA, 0xc00000, WRITE]));
  for (let head = 0; head < 5; head++) r.offerHead(head);
  r.notify();
  assert.equal(r.usedIndex(), 2);
  while (r.usedIndex() < 5) await settled(r.vm);
});

Deno.test("what a device's own code throws breaks that device and reaches the script", async () => {
  const oops = new Error("oops");
  for (const request of [() => Promise.reject(oops), () => assert.fail(oops)]) {
    await using r = await rig({ request });
    const errors: unknown[] = [];
    r.vm.on("error", ({ error }) => errors.push(error));
    r.start();
    r.submit();
    await settled(r.vm);
    assert.deepEqual([errors, rules(r.vm.findings), r.get("status")], [
      [oops],
      ["device-error"],
      0x4f,
    ]);
  }
});

Deno.test("a bad definition is bad input", async () => {
  const wrongs = [
    ...[{ id: 0 }, { queues: [] }, { queues: [1] }, { request: 1 }, { transport: "isa" }],
    ...[{ queueSize: 12 }, { features: { A: -1 } }, { rules: { a: {} } }],
    { queues: [{ name: "a", onDemand: true }] },
  ];
  for (const wrong of wrongs) assert.throws(() => echo(wrong), InputError);
  const refusals = [
    [{ id: 26, transport: "pci-legacy" }, /no legacy form/],
    [{ id: 26, transport: "mmio-legacy" }, /no legacy form/],
    [{ transport: "mmio-legacy", packed: true }, /no packed rings/],
    [{ transport: "lguest" }, /no transport lguest/],
    [{ controls: { status: 1 } }, /control named status/],
  ] as const;
  for (const [wrong, message] of refusals) await assert.rejects(board([echo(wrong)]), message);
});

Deno.test("read makes its copy in a spare array that is large enough", async () => {
  const spare = new Uint8Array(3);
  const request = (chain: Chain) => [2, 4].forEach((n) => chain.write(chain.read(n, spare)));
  await using b = await board([echo({ request })]);
  const { data } = await virtioDriver(b.vm, "echo").queue(0).request(
    bytes(1),
    bytes(2, 3, 4, 5, 6),
    6,
  );
  assert.deepEqual([data, spare], [bytes(1, 2, 3, 4, 5, 6), bytes(1, 2, 0)]);
});
