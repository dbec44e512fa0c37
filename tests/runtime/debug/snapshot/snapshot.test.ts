import assert from "node:assert/strict";
import {
  blk,
  defineModule,
  demoGuest,
  rng,
  saved,
  virtioDevice,
  virtioDriver,
  Vm,
  x86Cpu,
} from "../../../../mod.ts";
import { assemble } from "../../../support/guest.ts";
import { scratchFolder, testWith } from "../../../support/tools.ts";
import { busyGuest, fingerprint } from "../replay/busy-guest.ts";

const PATIENT = { timeout: 120_000 };

/** What a command of the bundled guest prints. */
async function ask(vm, line) {
  vm.resume();
  vm.console.write(`${line}\n`);
  return await vm.console.expect("guest# ", PATIENT);
}

const counter = defineModule({
  name: "counter",
  setup(vm) {
    const STATE = saved.object({ count: saved.u8, big: saved.unchecked });
    let count = 0;
    vm.bus.mapPorts(0x700, 1, { read: () => ++count, write() {} });
    return {
      save: () => ({ count, big: 5n }),
      restore(untrusted) {
        const state = STATE(untrusted);
        assert.equal(state.big, 5n);
        count = state.count;
      },
    };
  },
});

testWith(
  ["gcc"],
  "a copy goes on exactly as the original does, wherever it was taken",
  async () => {
    await using folder = await scratchFolder();
    const file = `${folder.path}/snap`;
    await using vm = await Vm.create({ ...await busyGuest(), clock: "virtual" });
    for (const place of [undefined, "tick", "invalid", "typed"]) {
      vm.console.write("unread input");
      if (place) {
        using _ = vm.breakpoint(place);
        await vm.run(PATIENT);
      }
      await vm.save(file);
      await using restored = await Vm.restore(file);
      await using forked = await vm.fork({ modules: [x86Cpu({ tier: "cold" })] });
      const machines = [vm, restored, forked];
      for (const machine of machines) assert.equal(machine.state, "paused");
      for (const machine of machines) await machine.step(300_001, PATIENT);
      assert.deepEqual(fingerprint(restored), fingerprint(vm));
      assert.deepEqual(fingerprint(forked), fingerprint(vm));
      assert.equal(restored.symbols.resolve("tick"), vm.symbols.resolve("tick"));
    }
  },
);

Deno.test("the bundled guest is saved while it runs, replayed, and stepped back", async () => {
  await using folder = await scratchFolder();
  const [file, record] = [`${folder.path}/snap`, `${folder.path}/run`];
  await using vm = await Vm.create({ ...demoGuest(), record, history: true });
  vm.resume();
  await vm.console.expect("guest# ", PATIENT);
  await ask(vm, "write 3 kept");
  assert.match(await ask(vm, "ping"), /alive/);
  vm.console.write("run primes\n");
  await vm.console.expect("primes\r\n", PATIENT);
  await vm.save(file);
  assert.equal(vm.state, "running");
  await vm.console.expect(/78498 primes[^]*guest# /, PATIENT);
  await ask(vm, "write 3 changed");

  await using copy = await Vm.restore(file);
  copy.resume();
  await copy.console.expect(/78498 primes[^]*guest# /, PATIENT);
  assert.match(await ask(copy, "read 3"), /"kept"/);
  assert.match(await ask(copy, "run heap"), /8 page faults/);

  vm.console.write("crash null\n");
  const exit = await vm.wait(PATIENT);
  await using replay = await Vm.replay(record);
  assert.deepEqual(await replay.run(PATIENT), exit);
  assert.deepEqual(fingerprint(replay), fingerprint(vm));
  await vm.stepBack(vm.instructions - 1000, PATIENT);
  assert.deepEqual(await vm.run(PATIENT), exit);
  assert.deepEqual(fingerprint(vm), fingerprint(replay));
});

Deno.test("a plug-in's state comes back, but its code has to be passed again", async () => {
  await using folder = await scratchFolder();
  const file = `${folder.path}/snap`;
  await using vm = await Vm.create({ memory: "1M", modules: [counter, x86Cpu({ tier: "cold" })] });
  vm.bus.in(0x700, 1);
  vm.memory.write(0xe0000, new Uint8Array(0x20000));
  await vm.save(file);
  await assert.rejects(Vm.restore(file), /had the module "counter"; pass it in modules/);
  await using restored = await Vm.restore(await Deno.readFile(file), { modules: [counter] });
  await using forked = await vm.fork();
  assert.deepEqual([vm, restored, forked].map(({ bus }) => bus.in(0x700, 1)), [2, 2, 2]);
  assert.equal(fingerprint(restored).ram, fingerprint(vm).ram);
  const forgetful = defineModule({ name: "counter", setup() {} });
  await assert.rejects(Vm.restore(file, { modules: [forgetful] }), /saved state of "counter"/);
});

Deno.test("what cannot be saved is refused with the reason, and the machine goes on", async () => {
  await using folder = await scratchFolder();
  const restore = () => {};
  for (
    const [instance, message] of [
      [{ cannotSave: "it holds a socket" }, /"odd" cannot be saved: it holds a socket/],
      [{ save: () => ({ restore }), restore }, /"odd" is not plain data/],
      [{ save: () => 1 }, /"odd" has save but no restore/],
      [{ save: () => Promise.resolve(), restore }, /is async/],
    ]
  ) {
    const modules = [{ name: "odd", setup: () => instance }];
    await using vm = await Vm.create({ memory: "1M", modules });
    await assert.rejects(vm.save(`${folder.path}/snap`), { name: "InputError", message });
    vm.clock.timer(() => vm.pause()).set(1);
    await vm.run(PATIENT);
  }
  await using vm = await Vm.create({ memory: "1M" });
  await assert.rejects(vm.save(folder.path), /cannot be written: it is not a regular file/);
  await assert.rejects(vm.save(`${folder.path}/no/snap`), /its folder does not exist/);
  vm.stop();
  await assert.rejects(vm.fork(), /has stopped \(killed\)/);
  assert.deepEqual([...Deno.readDirSync(folder.path)], []);
});

Deno.test("a request in flight completes once in the original, and once in a copy", async () => {
  await using folder = await scratchFolder();
  const file = `${folder.path}/snap`;
  const [taken, released] = [Promise.withResolvers(), Promise.withResolvers()];
  const slow = virtioDevice({
    ...{ name: "slow", id: 4, queues: ["requests"] },
    async request(chain) {
      taken.resolve();
      await released.promise;
      chain.write(Uint8Array.of(42));
    },
  });
  await using vm = await Vm.create({ memory: "4M", modules: [slow] });
  const answer = virtioDriver(vm, "slow").queue(0).request(1);
  await taken.promise;
  await vm.save(file);
  await using copy = await Vm.restore(file, { modules: [slow] });
  const used = new Promise((resolve) => copy.on("used", resolve));
  released.resolve();
  await Promise.all([answer, used]);
  for (const machine of [vm, copy]) {
    await machine.save(file);
    const { usedIndex, inFlight, used } = machine.device("slow").queue(0).inspect();
    assert.deepEqual([usedIndex, inFlight], [1, []]);
    assert.equal(machine.memory.readInt(used[0].buffers[0].address, 1), 42);
  }
});

Deno.test("only a disk that is passed again is written, and it finds its own place", async () => {
  await using folder = await scratchFolder();
  const [file, a, b] = ["snap", "a", "b"].map((name) => `${folder.path}/${name}`);
  for (const path of [a, b]) await Deno.writeFile(path, new Uint8Array(512));
  await using vm = await Vm.create({ memory: "4M", modules: [blk({ path: a }), blk({ path: b })] });
  await vm.save(file);
  vm.stop();
  await using copy = await Vm.restore(file, { modules: [blk({ path: b })] });
  const WRITE_SECTOR_0 = Uint8Array.of(1, ...new Uint8Array(15));
  for (const name of ["blk0", "blk1"]) {
    const queue = virtioDriver(copy, name).queue(0);
    const { bytes } = await queue.request(WRITE_SECTOR_0, new Uint8Array(512).fill(9), 1);
    assert.equal(bytes[0], 0);
  }
  assert.deepEqual([a, b].map((path) => Deno.readFileSync(path)[0]), [0, 9]);
  await assert.rejects(Vm.restore(file), /blk1.*changed|changed.*blk1/);
});

Deno.test("time never goes back, and the date follows the option", async () => {
  await using vm = await Vm.create({ memory: "1M", clock: "virtual" });
  vm.clock.timer(() => vm.pause()).set(5e9);
  await vm.run(PATIENT);
  const yearOf = ({ bus }) => (bus.out(0x70, 1, 9), 2000 + Number(bus.in(0x71, 1).toString(16)));
  await using kept = await vm.fork({ clock: "host" });
  assert.deepEqual([kept.clock.now(), kept.clock.wallTime()], [5e9, vm.clock.wallTime()]);
  assert.equal(yearOf(kept), 2025);
  const before = Date.now();
  await using moved = await vm.fork({ wallClock: "host" });
  assert.ok(moved.clock.now() === 5e9 && moved.clock.wallTime() >= before);
  assert.equal(yearOf(moved), new Date(moved.clock.wallTime()).getUTCFullYear());
});

Deno.test("a device that is new, or on another transport, is named", async () => {
  await using vm = await Vm.create({ memory: "4M", modules: [rng({ transport: "mmio" })] });
  await assert.rejects(vm.fork({ modules: [rng()] }), /\["rng on mmio"\], not \["rng on pci"\]/);
  await assert.rejects(vm.fork({ modules: [blk({ size: "1M" })] }), /not .*"blk on pci"/);
});

testWith(["gcc"], "a character that is half printed is whole in a copy", async () => {
  const kernel = await assemble(`
    mov $0x3f8, %dx; mov $0xc3, %al; out %al, %dx; mov $0xa9, %al; out %al, %dx; hlt`);
  await using vm = await Vm.create({ kernel, memory: "4M" });
  await vm.step(3, PATIENT);
  await using copy = await vm.fork();
  await copy.step(2, PATIENT);
  assert.equal(copy.console.text, "é");
});
