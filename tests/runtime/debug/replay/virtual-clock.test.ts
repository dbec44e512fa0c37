import assert from "node:assert/strict";
import { defineModule, Vm, x86Cpu } from "../../../../mod.ts";
import { assemble } from "../../../support/guest.ts";
import { scratchFolder, testWith } from "../../../support/tools.ts";
import { busyGuest, fingerprint, variable } from "./busy-guest.ts";

const LENGTH = 3_000_000;
const PATIENT = { timeout: 120_000 };

async function virtual(options = {}) {
  return await Vm.create({ ...await busyGuest(), clock: "virtual", seed: 1, ...options });
}

/** Returns early from runs, at random, as a CPU may. */
const fickle = defineModule({
  name: "fickle",
  provides: ["cpu"],
  needs: ["cpu"],
  setup(vm) {
    const inner = vm.cpu;
    const run = (budget) => inner.run(1 + Math.floor(Math.random() * Math.min(budget, 3000)));
    vm.provide("cpu", { ...inner, run });
  },
});

testWith(
  ["gcc"],
  "a run repeats whatever the tier, the slices, the pauses and the hooks",
  async () => {
    await using plain = await virtual();
    await plain.step(LENGTH, PATIENT);
    assert.ok(variable(plain, "ticks") > 20);
    const expected = fingerprint(plain);

    for (const module of [x86Cpu({ tier: "cold" }), x86Cpu({ tier: "hot" }), fickle]) {
      await using vm = await virtual({ modules: [module] });
      await vm.step(LENGTH, PATIENT);
      assert.deepEqual(fingerprint(vm), expected);
    }

    await using vm = await virtual();
    vm.breakpoint("tick");
    vm.watch("rounds");
    vm.on("io", () => vm.pause());
    vm.on("trap", () => vm.post(() => vm.clock.now()));
    for (let turn = 0; vm.instructions < LENGTH; turn++) {
      await vm.step(Math.min(1 + turn * 7919 % 5003, LENGTH - vm.instructions), PATIENT);
    }
    assert.deepEqual(fingerprint(vm), expected);
  },
);

testWith(["gcc"], "a script that answers the guest's output repeats too", async () => {
  const converse = async (modules) => {
    await using vm = await virtual({ modules });
    vm.resume();
    for (const word of ["one", "two", "q"]) {
      await vm.console.expect(".", PATIENT);
      vm.console.write(word);
    }
    await vm.wait(PATIENT);
    return fingerprint(vm);
  };
  const expected = await converse([]);
  assert.equal(expected.text, ".one.two.");
  assert.deepEqual(await converse([fickle]), expected);
});

testWith(["gcc"], "idle time is skipped, and the date is fixed", async () => {
  const DAY = 86_400e9;
  await using vm = await Vm.create({
    kernel: await assemble("hlt"),
    memory: "2M",
    clock: "virtual",
  });
  vm.clock.timer(() => vm.pause()).set(DAY);
  await vm.run(PATIENT);
  assert.equal(vm.clock.now(), DAY);
  assert.equal(new Date(vm.clock.wallTime()).toISOString(), "2025-01-02T00:00:00.000Z");
});

testWith(["gcc"], "work that the machine holds for takes no guest time", async () => {
  const arrivals = [];
  const slow = (ms) =>
    defineModule({
      name: "slow",
      setup(vm) {
        const send = vm.door("slow", () => arrivals.push(vm.instructions) && vm.pause());
        const write = () => vm.hold(new Promise((done) => setTimeout(done, ms)).then(send));
        vm.bus.mapPorts(0x700, 1, { read: () => 0, write });
      },
    });
  const kernel = await assemble("mov $0x700, %dx; out %al, %dx; 1: jmp 1b");
  for (const ms of [0, 30]) {
    await using vm = await Vm.create({
      kernel,
      memory: "2M",
      clock: "virtual",
      modules: [slow(ms)],
    });
    await vm.run(PATIENT);
  }
  assert.deepEqual(arrivals, [2, 2]);
});

testWith(["gcc"], "input that never ends does not starve the guest", async () => {
  const flood = defineModule({
    name: "flood",
    setup(vm) {
      const send = vm.door("flood", () => queueMicrotask(send));
      send();
    },
  });
  await using vm = await virtual({ modules: [flood] });
  await vm.step(20, PATIENT);
  assert.equal(vm.instructions, 20);
});

Deno.test("entropy follows the seed, and goes on in a copy", async () => {
  const draw = async (options) => {
    await using vm = await Vm.create({ memory: "1M", ...options });
    const first = vm.random(100_001);
    await using copy = await vm.fork();
    return [first, vm.random(16), copy.random(16)];
  };
  const [seeded, unseeded] = [await draw({ seed: 7 }), await draw({})];
  assert.deepEqual(await draw({ seed: 7 }), seeded);
  assert.deepEqual(seeded[1], seeded[2]);
  assert.notDeepEqual(unseeded[1], unseeded[2]);
  assert.notDeepEqual((await draw({ seed: 7 + 2 ** 32 }))[1], seeded[1]);
  for (const [bytes] of [seeded, unseeded]) {
    const counts = new Array(256).fill(0);
    for (const byte of bytes) counts[byte]++;
    assert.ok(counts.every((count) => count > 200 && count < 600));
  }
});

Deno.test("bad options of time are named", async () => {
  for (
    const [options, message] of [
      [{ clock: "real" }, /clock is "real"; it must be "host" or "virtual"/],
      [{ seed: -1 }, /seed is -1; it must be a whole number/],
      [{ history: "lots" }, /history is "lots"; it must be true, or a size/],
      [{ record: 3 }, /record is 3; it must be a path/],
    ]
  ) await assert.rejects(Vm.create(options), { name: "InputError", message });
});

Deno.test("seeds differ from their first bytes", async () => {
  await using one = await Vm.create({ memory: "1M", seed: 1 });
  await using other = await Vm.create({ memory: "1M", seed: 2 });
  assert.notDeepEqual(one.random(4), other.random(4));
});

testWith(["gcc"], "a save takes no guest time", async () => {
  await using folder = await scratchFolder();
  await using vm = await Vm.create({ ...await busyGuest(), clock: "virtual" });
  vm.resume();
  await vm.console.expect(".", PATIENT);
  const before = vm.instructions;
  await vm.save(`${folder.path}/snap`);
  assert.deepEqual([vm.state, vm.instructions], ["running", before]);
});
