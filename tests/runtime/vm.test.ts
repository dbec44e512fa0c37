import assert from "node:assert/strict";
import { fakeMachine } from "../support/machine.ts";

const spin = () => {};
const oops = new Error("oops");
const raise = () => {
  throw oops;
};

Deno.test("the first reason wins, once, and the machine stays inspectable", async () => {
  await using vm = await fakeMachine({ program: spin });
  const exits = [];
  vm.on("exit", (exit) => exits.push(exit));
  vm.regs.eax = 5;
  vm.stop("crash", "first");
  vm.stop("reboot", "second");
  vm.resume();
  vm.regs.eax = 6;
  assert.deepEqual(exits, [{ reason: "crash", message: "first" }]);
  assert.deepEqual([await vm.wait(), await vm.run(), vm.state], [exits[0], exits[0], "stopped"]);
  assert.deepEqual([vm.crash.message, vm.crash.regs.eax], ["first", 5]);
});

const SOURCES = {
  listener: (vm, fail) => vm.on("resume", fail),
  timer: (vm, fail) => vm.clock.timer(fail).set(0),
  input: (vm, fail) => vm.post(fail),
};

for (const [source, install] of Object.entries(SOURCES)) {
  Deno.test(`a ${source} that throws or rejects pauses the guest and fails the wait`, async () => {
    for (const fail of [raise, () => Promise.reject(oops)]) {
      await using vm = await fakeMachine({ program: spin });
      install(vm, fail);
      await assert.rejects(vm.run(), oops);
      assert.equal(vm.state, "paused");
    }
  });
}

Deno.test("an error that nobody waits for goes to whoever comes next, once", async () => {
  const takers = [(vm) => vm.resume(), (vm) => vm.wait(), (vm) => vm[Symbol.asyncDispose]()];
  for (const take of takers) {
    await using vm = await fakeMachine({ program: spin });
    vm.post(raise);
    vm.resume();
    await new Promise((resolve) => vm.on("pause", resolve));
    await assert.rejects(async () => await take(vm), oops);
  }
});

Deno.test("an error listener takes the error", async () => {
  await using vm = await fakeMachine({ program: spin });
  vm.post(raise);
  vm.resume();
  assert.deepEqual(await new Promise((resolve) => vm.on("error", resolve)), { error: oops });
  await vm.step();
});

Deno.test("an exception within an instruction is a crash that keeps its cause", async () => {
  await using vm = await fakeMachine({ program: (vm) => void vm.bus.in(0x500, 1) });
  vm.bus.mapPorts(0x500, 1, { read: raise, write: raise });
  const expecting = assert.rejects(vm.console.expect("never"), /oops/);
  const exit = await vm.run();
  assert.deepEqual([exit.reason, exit.cause], ["crash", oops]);
  assert.match(vm.crash.message, /oops/);
  await expecting;
});

Deno.test("disposal stops the guest and ends its waits", async () => {
  const vm = await fakeMachine({ program: spin });
  const running = vm.run();
  await vm[Symbol.asyncDispose]();
  assert.equal((await running).reason, "killed");
});

Deno.test("a machine, its registers and its crash print well and survive JSON", async () => {
  await using vm = await fakeMachine();
  vm.regs.eip = 0xc0001234;
  vm.stop("crash", "it broke");
  assert.match(Deno.inspect(vm), /^Vm \{ crash: "it broke", eip: 0xc0001234, .*16M/);
  assert.match(Deno.inspect(vm.regs), /eip: 0xc0001234/);
  assert.match(Deno.inspect(vm.crash), /^Crash: it broke\nBacktrace:\n +0xc0001234\n/);
  const copy = JSON.parse(JSON.stringify(vm));
  assert.deepEqual([copy.state, copy.regs.eip, copy.crash.regs.eip], [
    "stopped",
    0xc0001234,
    0xc0001234,
  ]);
});

Deno.test("a slip of the pen is an error that lists the choices", async () => {
  await using vm = await fakeMachine();
  assert.throws(() => vm.on("exot", spin), /no event "exot".*exit/);
  assert.throws(() => vm.device("blk0"), /no device "blk0"; this machine has none/);
  assert.throws(() => vm.stop("tired"), /poweroff, reboot/);
  assert.throws(() => vm.regs.rax = 1, TypeError);
});
