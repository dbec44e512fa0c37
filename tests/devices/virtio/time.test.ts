/** A user's own device, which knows nothing of snapshots or replay, goes through them all. */

import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { type Chain, virtioDevice, virtioDriver, Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { scratchFolder, testWith } from "../../support/tools.ts";
import { echo, FORMS, gated, rules, settled } from "./rig.ts";

const PATIENCE = { timeout: 120_000 };
const REQUESTS = 24;

/** Asks an MMIO device for bytes, two requests at a time, and prints them in the order they come. */
const DRIVER = `
#define REG(at) (*(volatile unsigned *)(0xfeb00000 + at))
struct { unsigned address, high, length; unsigned short flags, next; } volatile table[4] __attribute__((aligned(16)));
volatile unsigned short avail[8];
volatile unsigned used[12];
volatile char answers[2];

__attribute__((noinline)) void kick(unsigned queue) { REG(0x50) = queue; }

void main(void) {
  REG(0); REG(4); REG(8);
  REG(0x70) = 0; REG(0x70) = 1; REG(0x70) = 3;
  REG(0x14) = 1; REG(0x10); REG(0x24) = 1; REG(0x20) = 1; REG(0x70) = 11; REG(0x70);
  REG(0x38) = 4; REG(0x80) = (unsigned)table; REG(0x90) = (unsigned)avail; REG(0xa0) = (unsigned)used;
  REG(0x44) = 1; REG(0x70) = 15;
  for (int done = 0; done < ${REQUESTS};) {
    for (int n = 0; n < 2; n++) {
      table[n].address = (unsigned)&answers[n]; table[n].length = 1; table[n].flags = 2;
      avail[2 + avail[1] % 4] = n; avail[1]++;
    }
    kick(0);
    for (int n = 0; n < 2; n++, done++) {
      while (used[0] >> 16 == done);
      asm volatile("outb %0, $0xe9" :: "a"(answers[used[1 + 2 * (done % 4)]]));
    }
    asm volatile("outb %0, $0xe9" :: "a"(*(volatile char *)0xfeb00100));
  }
  kick(7); kick(7);
  asm volatile("outw %0, %1" :: "a"((short)0x2000), "d"((short)0x604));
}`;

let built: Promise<Uint8Array> | undefined;
const kernel = () => built ??= assemble("mov $0x80000, %esp; call main; hlt", { c: DRIVER });

const anyLetter = () => Uint8Array.of(97 + Math.floor(26 * Math.random()));

function letters(request: (chain: Chain) => unknown, config = anyLetter) {
  return virtioDevice({
    name: "letters",
    id: 4,
    transport: "mmio",
    queues: ["q"],
    request,
    config,
  });
}

/** Takes the host's time, and the host's luck. */
async function erratic(chain: Chain) {
  await setTimeout(3 * Math.random());
  chain.write(anyLetter());
}

async function finish(vm: Vm) {
  vm.resume();
  assert.equal((await vm.wait(PATIENCE)).reason, "poweroff");
  return [vm.console.text, vm.instructions, vm.findings.map(({ rule, count }) => [rule, count])];
}

testWith(
  ["gcc"],
  "a replay repeats a device and its faults, and calls none of its code",
  async () => {
    await using scratch = await scratchFolder();
    const record = `${scratch.path}/run`;
    let original;
    {
      await using vm = await Vm.create({
        kernel: await kernel(),
        modules: [letters(erratic)],
        record,
      });
      vm.device("letters").inject({ kind: "delay", ms: 2, skip: 3, count: 3 });
      vm.device("letters").inject({ kind: "reorder", skip: 10, count: 4, ms: 1 });
      original = await finish(vm);
      assert.equal(vm.console.text.length, REQUESTS * 1.5);
    }
    const silent = letters(
      () => assert.fail("the replay served a request"),
      () => Uint8Array.of(0),
    );
    await using replay = await Vm.replay(record, { modules: [silent] });
    assert.deepEqual(await finish(replay), original);
  },
);

testWith(["gcc"], "on the virtual clock, the host's timing does not show", async () => {
  const runs = [];
  for (let run = 0; run < 3; run++) {
    let count = 0;
    const numbered = async (chain: Chain) => {
      const letter = Uint8Array.of(65 + count++);
      await setTimeout(3 * Math.random());
      chain.write(letter);
    };
    const modules = [letters(numbered, () => Uint8Array.of(32))];
    await using vm = await Vm.create({ kernel: await kernel(), modules, clock: "virtual" });
    runs.push(await finish(vm));
  }
  assert.match(runs[0][0], /^AB CD EF /);
  assert.deepEqual(runs.slice(1), [runs[0], runs[0]]);
});

testWith(["gcc"], "a trip into the past serves no request twice, and loses none", async () => {
  const gate = Promise.withResolvers<void>();
  const stalled = Promise.withResolvers<void>();
  let served = 0;
  const request = async (chain: Chain) => {
    if (++served === 10) await (stalled.resolve(), gate.promise);
    await erratic(chain);
  };
  await using vm = await Vm.create({
    kernel: await kernel(),
    modules: [letters(request)],
    history: true,
  });
  vm.resume();
  await stalled.promise;
  await vm.pause();
  const before = vm.console.text;
  await vm.stepBack(vm.instructions - vm.history!.start - 10, PATIENCE);
  assert.equal(vm.device("letters").queue(0).inspect().counts.used, 0);
  gate.resolve();
  const [text] = await finish(vm);
  assert.deepEqual([served, text.length, text.startsWith(before)], [
    REQUESTS,
    REQUESTS * 1.5,
    true,
  ]);
  assert.doesNotMatch(text, /[^a-z]/);
});

testWith(
  ["gcc"],
  "the guest can be paused at its first finding, which names the place",
  async () => {
    const modules = [letters((chain) => chain.write(anyLetter()))];
    await using vm = await Vm.create({ kernel: await kernel(), modules, pauseOnFinding: true });
    assert.equal(await vm.run(PATIENCE), undefined);
    assert.deepEqual(rules(vm.findings), ["no-such-queue"]);
    assert.match(vm.findings[0].symbol!, /^kick\+/);
    await using copy = await vm.fork();
    assert.deepEqual((await finish(copy))[2], [["no-such-queue", 2]]);
    assert.equal(vm.findings[0].count, 1);
  },
);

Deno.test("what is in flight at a snapshot completes exactly once, on each form", async () => {
  await using scratch = await scratchFolder();
  const path = `${scratch.path}/snapshot`;
  for (const [transport, options] of FORMS) {
    const { request } = gated();
    await using vm = await Vm.create({ memory: "2M", modules: [echo({ transport, request })] });
    const queue = virtioDriver(vm, "echo", options).queue(0);
    queue.offer("first", 8);
    queue.offer("second", 8);
    queue.notify();
    queue.offer("never notified", 1);
    await vm.save(path);

    await using copy = await Vm.restore(path, { modules: [echo({ transport })] });
    const raised: number[] = [];
    copy.on("irq", ({ line }) => raised.push(line));
    copy.resume();
    const device = copy.device("echo");
    while (device.queue(0).inspect().inFlight.length > 0) await settled(copy);
    await settled(copy);
    const { used, pending } = device.queue(0).inspect();
    const answers = used.map(({ buffers: [, { address }], written }) =>
      new TextDecoder().decode(copy.memory.read(address, written!))
    );
    assert.deepEqual([answers, pending.length], [["first", "second"], 1], transport);
    assert.deepEqual([device.features, raised], [vm.device("echo").features, [
      device.transport.irq,
    ]]);
  }
});
