import assert from "node:assert/strict";
import type { Chain } from "../../../devices/virtio/definition.ts";
import { virtioDriver } from "../../../devices/virtio/driver/driver.ts";
import { InputError } from "../../../runtime/errors.ts";
import type { Fault } from "../../../runtime/machine.ts";
import { MS } from "../board.ts";
import { rig, settled } from "./rig.ts";

const text = (bytes: Uint8Array) => new TextDecoder().decode(bytes);

/** A device that echoes words, and the order in which its answers have come. */
async function bench(more = {}) {
  const r = await rig({
    summarize: (chain: Chain) => `say ${text(chain.read())}`,
    fail: (chain: Chain) => chain.write(new TextEncoder().encode("!")),
    ...more,
  });
  const driver = virtioDriver(r.vm, "echo");
  const answers: string[] = [];
  /** Sends the words, and returns all the answers so far. */
  const say = async (...words: string[]) => {
    for (const word of words) {
      driver.queue(0).offer(word, 8).done.then(({ data }) => answers.push(text(data)), () => {});
    }
    driver.queue(0).notify();
    await settled(r.vm);
    return answers.join(" ");
  };
  return { ...r, driver, say };
}

Deno.test("fail picks requests by their summary, with skip and count", async () => {
  await using b = await bench();
  const fault = b.device.inject({ kind: "fail", match: /say a/g, skip: 1, count: 2 });
  assert.equal(await b.say("a1", "b", "a2", "a3", "a4"), "a1 b ! ! a4");
  assert.deepEqual([fault.hits, b.device.faults, b.vm.findings], [2, [], []]);
});

Deno.test("delay counts guest time", async () => {
  await using b = await bench();
  b.device.inject({ kind: "delay", ms: 10, match: "slow" });
  assert.equal(await b.say("slow", "fast"), "fast");
  b.clock.advance(9 * MS);
  assert.equal(await b.say(), "fast");
  b.clock.advance(MS);
  assert.equal(await b.say(), "fast slow");
});

Deno.test("hold keeps answers until it is cleared, and drop for ever", async () => {
  await using b = await bench();
  const faults = [
    b.device.inject({ kind: "hold", count: 1 }),
    b.device.inject({ kind: "drop", match: "b" }),
  ];
  assert.equal(await b.say("a", "b", "c"), "c");
  assert.deepEqual(b.device.queue(0).inspect().inFlight.map(({ fault }) => fault), [
    "hold",
    "drop",
  ]);
  assert.deepEqual([b.why(), b.device.faults], [["injected-fault"], faults]);
  for (const fault of faults) fault.clear();
  assert.equal(await b.say("bb"), "c a bb");
});

Deno.test("an answer that is held through a reset is gone", async () => {
  await using b = await bench();
  const fault = b.device.inject({ kind: "hold" });
  await b.say("old");
  b.driver.start();
  fault.clear();
  assert.equal(await b.say("new"), "new");
  assert.equal(b.device.queue(0).inspect().usedIndex, 1);
});

Deno.test("reorder reverses each window, and gives up on one that does not fill", async () => {
  await using b = await bench();
  b.device.inject({ kind: "reorder", window: 3 });
  assert.equal(await b.say("a", "b", "c", "d", "e"), "c b a");
  b.clock.advance(100 * MS);
  assert.equal(await b.say(), "c b a e d");
});

Deno.test("faults apply to the chains that a device takes by itself", async () => {
  const available = (supply) => {
    for (let chain; (chain = supply.take());) chain.write(chain.read()), chain.use();
  };
  await using b = await bench({ queues: [{ name: "q", onDemand: true }], available });
  b.device.inject({ kind: "fail", match: "say b" });
  b.device.inject({ kind: "drop", match: "say c" });
  assert.equal(await b.say("a", "b", "c", "d"), "a  d");
});

Deno.test("interrupts can be lost and invented, and a length falsified", async () => {
  await using r = await rig();
  r.start();
  r.device.inject({ kind: "lose-interrupt", count: 1 });
  r.device.inject({ kind: "false-length", length: 0xffffffff });
  r.submit();
  assert.deepEqual([r.usedIndex(), r.isr(), r.why()], [1, 0, ["injected-fault"]]);
  assert.equal(r.vm.memory.readInt(r.device.queue(0).inspect().areas.device + 8, 4), 0xffffffff);
  r.device.inject({ kind: "invent-interrupt", queue: 0 });
  await settled(r.vm);
  assert.deepEqual([r.usedIndex(), r.isr()], [1, 1]);
});

Deno.test("a feature can be masked", async () => {
  await using r = await rig();
  const offersEventIndex = () => (r.claim(), r.get("offered") >> 29 & 1);
  {
    using _ = r.device.inject({ kind: "mask-feature", feature: "EVENT_IDX" });
    assert.deepEqual([offersEventIndex(), r.device.offered.EVENT_IDX], [0, undefined]);
    assert.equal(r.negotiate(29), 3);
  }
  assert.deepEqual([offersEventIndex(), r.device.offered.EVENT_IDX], [1, 29]);
});

Deno.test("a device can demand a reset, and refuse to finish one", async () => {
  await using r = await rig();
  r.start();
  r.device.inject({ kind: "needs-reset" });
  await settled(r.vm);
  r.submit();
  assert.deepEqual([r.get("status"), r.isr(), r.usedIndex()], [0x4f, 2, 0]);
  const stuck = r.device.inject({ kind: "stuck-reset" });
  r.set("status", 0);
  assert.deepEqual([r.get("status"), r.why()], [0x4f, ["injected-fault"]]);
  stuck.clear();
  assert.deepEqual([r.get("status"), r.vm.findings], [0, []]);
});

Deno.test("a bad fault is bad input", async () => {
  await using r = await rig();
  const wrongs = [
    ...[undefined, { kind: "melt" }, { kind: "delay" }, { kind: "fail", queue: 1 }],
    ...[{ kind: "drop", ms: 1 }, { kind: "mask-feature", feature: "NONE" }],
  ];
  for (const wrong of wrongs) assert.throws(() => r.device.inject(wrong as Fault), InputError);
});
