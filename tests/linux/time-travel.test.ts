import assert from "node:assert/strict";
import { blk, demoGuest, linuxGuest, rng, Vm } from "../../mod.ts";
import { fingerprint } from "../runtime/debug/replay/busy-guest.ts";
import { scratchFolder, testWith } from "../support/tools.ts";
import { APT, PATIENCE } from "./shell.ts";

async function sh(vm, command) {
  const { code, stdout, stderr } = await vm.exec(command, PATIENCE);
  assert.equal(code, 0, `${command}: ${stderr}`);
  return stdout.trim();
}

testWith(APT, "Linux is recorded with its disk and network, and replays exactly", async (t) => {
  await using folder = await scratchFolder();
  const [record, image, snapshot] = ["run", "disk", "snap"].map((name) => `${folder.path}/${name}`);
  await Deno.writeFile(image, new Uint8Array(8 << 20).fill(7));
  const [, card] = demoGuest().modules;
  const modules = [blk({ path: image }), card, rng()];
  await using vm = await Vm.create({ ...await linuxGuest(), modules, record, history: true });
  await sh(vm, "ip address add 10.0.2.15/24 dev eth0 && ip link set eth0 up");
  assert.match(await sh(vm, "ping -c 3 -i 0.1 10.0.2.2"), /3 packets received/);
  const fill = "head -c 2097152 /dev/urandom | tee /tmp/data > /dev/vda && sync";
  const compare = "dd if=/dev/vda bs=64k count=32 iflag=direct | cmp - /tmp/data";

  await t.step("the present is found again after going back with requests in flight", async () => {
    let requests = 0;
    const paused = Promise.withResolvers();
    using _ = vm.on("notify", ({ device }) => {
      if (device === "blk0" && ++requests === 2) paused.resolve(vm.pause());
    });
    const job = sh(vm, `${fill} && ${compare}`);
    await paused.promise;
    await vm.step(1, PATIENCE);
    const before = fingerprint(vm);
    await vm.step(1000, PATIENCE);
    await vm.stepBack(1000, PATIENCE);
    assert.deepEqual(fingerprint(vm), before);
    using stop = vm.breakpoint("do_exit");
    assert.equal((await vm.runBack(PATIENCE)).hook, stop);
    stop[Symbol.dispose]();
    vm.resume();
    await job;
  });

  await t.step("a snapshot goes on with its own disk, and refuses a changed one", async () => {
    const uptime = Number(await sh(vm, "cut -d' ' -f1 /proc/uptime"));
    await vm.save(snapshot);
    const content = await Deno.readFile(image);
    {
      await using copy = await Vm.restore(snapshot);
      assert.ok(Number(await sh(copy, "cut -d' ' -f1 /proc/uptime")) >= uptime);
      await sh(copy, `${compare} && ${fill} && ${compare}`);
    }
    assert.deepEqual(await Deno.readFile(image), content);
    await sh(vm, fill);
    await assert.rejects(Vm.restore(snapshot), { name: "InputError", message: /changed/ });
  });

  await t.step("the replay needs no disk, and ends with the same RAM and registers", async () => {
    vm.console.write("echo c > /proc/sysrq-trigger\n");
    const exit = await vm.wait(PATIENCE);
    await Deno.remove(image);
    await using again = await Vm.replay(record);
    assert.deepEqual(await again.run(PATIENCE), exit);
    assert.deepEqual(fingerprint(again), fingerprint(vm));
    assert.match(exit.message, /Kernel panic/);
    await assert.rejects(Deno.stat(image), Deno.errors.NotFound);
  });

  await t.step("from the panic, running back leads to where it began", async () => {
    const { exit } = vm;
    using stop = vm.breakpoint("sysrq_handle_crash");
    assert.equal((await vm.runBack(PATIENCE)).symbol, "sysrq_handle_crash");
    stop[Symbol.dispose]();
    assert.deepEqual(await vm.run(PATIENCE), exit);
  });
});

testWith(APT, "a booted guest comes from the cache, and its forks repeat each other", async () => {
  // With a size of its own, no other test that runs meanwhile replaces its snapshot.
  const guest = { ...await linuxGuest({ booted: true }), memory: "240M" };
  await using vm = await Vm.create(guest);
  assert.equal(vm.state, "paused");
  const began = Date.now() / 1000;
  assert.ok(Math.abs(Number(await sh(vm, "date +%s")) - began) < 300);
  await using other = await Vm.create(guest);
  const bootId = "cat /proc/sys/kernel/random/boot_id";
  assert.equal(await sh(other, "dmesg | head -300"), await sh(vm, "dmesg | head -300"));

  await using folder = await scratchFolder();
  const content = Uint8Array.from({ length: 3 << 20 }, (_, at) => at % 251);
  await Deno.mkdir(`${folder.path}/in/deep`, { recursive: true });
  await Deno.writeFile(`${folder.path}/in/deep/file`, content);
  await Deno.symlink("deep/file", `${folder.path}/in/link`);

  await vm.pause();
  const runs = [];
  for (let count = 0; count < 2; count++) {
    await using fork = await vm.fork({ clock: "virtual" });
    const output = await sh(fork, `sleep 1000; cat /proc/uptime; ${bootId}; touch /forked`);
    await fork.copyIn(`${folder.path}/in`, "copied", PATIENCE);
    await fork.copyOut("copied", `${folder.path}/out${count}`, PATIENCE);
    await fork.pause();
    runs.push({ output, ...fingerprint(fork) });
  }
  assert.deepEqual(runs[0], runs[1]);
  assert.deepEqual(await Deno.readFile(`${folder.path}/out1/deep/file`), content);
  await sh(vm, "test ! -e /forked");
});
