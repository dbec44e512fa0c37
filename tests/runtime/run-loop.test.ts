import assert from "node:assert/strict";
import { fakeMachine } from "../support/machine.ts";

const spin = () => {};
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const MS = 1e6;

Deno.test("step retires exactly its count, and steps add up", async () => {
  await using vm = await fakeMachine({ program: spin });
  let total = 0;
  for (const count of [1, 0, 7, 50_000, 1_234_567]) {
    await vm.step(count);
    assert.deepEqual([vm.instructions, vm.state], [total += count, "paused"]);
  }
  await Promise.all([vm.step(2), vm.step(3)]);
  assert.equal(vm.instructions, total + 5);
  for (const count of [-1, 1.5, NaN, "1"]) await assert.rejects(vm.step(count), RangeError);
});

Deno.test("step waits through a halt, and a time-out leaves the guest paused", async () => {
  let halted = true;
  await using vm = await fakeMachine({ program: () => halted ? "idle" : undefined });
  await assert.rejects(vm.step(1, { timeout: 5 }), { name: "TimeoutError" });
  assert.equal(vm.state, "paused");
  vm.clock.timer(() => halted = false).set(vm.clock.now() + 5 * MS);
  await vm.step(3);
  assert.equal(vm.instructions, 3);
});

Deno.test("a guest that faults for ever can be paused, and a step gives up on it", async () => {
  await using vm = await fakeMachine({ program: () => "fault" });
  await assert.rejects(vm.step(), /traps over and over/);
  const running = vm.run();
  await sleep(20);
  await vm.pause();
  assert.equal(await running, undefined);
});

Deno.test("a stop rejects the step that it cuts short, and no other", async () => {
  const program = (vm) => void (vm.instructions === 4 && vm.stop("poweroff"));
  await using exact = await fakeMachine({ program });
  await exact.step(5);
  await using short = await fakeMachine({ program });
  await assert.rejects(short.step(6), /powered off/);
});

Deno.test("a listener's pause takes effect after the current instruction", async () => {
  await using vm = await fakeMachine({
    program: (vm) => void (vm.instructions % 100 === 99 && vm.bus.out(0x80, 1, 0)),
  });
  const seen = [];
  vm.on("io", () => vm.pause());
  for (const name of ["resume", "pause"]) vm.on(name, () => seen.push(name, vm.instructions));
  await vm.run();
  await vm.step(1000);
  assert.deepEqual(seen, ["resume", 0, "pause", 100, "resume", 100, "pause", 200]);
});

Deno.test("a pause listener may resume, and a later run still waits for its own pause", async () => {
  await using vm = await fakeMachine({ program: spin });
  const once = vm.on("pause", () => {
    once[Symbol.dispose]();
    vm.resume();
  });
  await vm.step(5);
  assert.equal(vm.state, "running");
  vm.clock.timer(() => vm.stop()).set(vm.clock.now() + 3 * MS);
  assert.equal((await vm.run()).reason, "killed");
});

Deno.test("timers fire in order, never early, and can be moved or cancelled", async () => {
  for (const program of [spin, () => "idle"]) {
    await using vm = await fakeMachine({ program });
    const fired = [];
    const arm = (ms) => {
      const timer = vm.clock.timer(() => fired.push([ms, vm.clock.now() >= ms * MS]));
      timer.set(MS / 10);
      timer.set(ms * MS);
      return timer;
    };
    [9, 0.3, 4].forEach(arm);
    arm(2).cancel();
    vm.clock.timer(() => vm.pause()).set(10 * MS);
    await vm.run();
    assert.deepEqual(fired, [[0.3, true], [4, true], [9, true]]);
  }
});

Deno.test("a timer or input that renews itself starves neither guest nor host", async () => {
  await using vm = await fakeMachine({ program: spin });
  const timer = vm.clock.timer(() => timer.set(0));
  const again = () => vm.post(again);
  timer.set(0);
  again();
  await vm.step(200_000);
  assert.equal(vm.instructions, 200_000);
});

Deno.test("an input posted by an instruction runs before the next", async () => {
  let at;
  await using vm = await fakeMachine({
    program: (vm) => void (vm.instructions === 10 && vm.post(() => at = vm.instructions)),
  });
  await vm.step(100);
  assert.equal(at, 11);
});

Deno.test("nothing happens in a pause, until a script takes the bus", async () => {
  await using vm = await fakeMachine({ program: spin });
  const happened = [];
  await vm.step();
  const now = vm.clock.now();
  vm.clock.timer(() => happened.push("timer")).set(0);
  vm.post(() => happened.push("input"));
  await sleep(10);
  assert.deepEqual([happened, vm.clock.now()], [[], now]);

  vm.bus.in(0x80, 1);
  await new Promise((resolve) => vm.post(resolve));
  assert.deepEqual([happened, vm.clock.now()], [["input"], now]);

  await vm.step();
  vm.post(() => happened.push("held again"));
  await sleep(10);
  assert.deepEqual(happened, ["input", "timer"]);
});

Deno.test("a bare machine serves inputs while paused", async () => {
  await using vm = await fakeMachine();
  assert.equal(await new Promise((resolve) => vm.post(() => resolve(vm.state))), "paused");
});

Deno.test("a halted guest sleeps, and a script's touch wakes it", async () => {
  let looks = 0;
  await using vm = await fakeMachine({ program: () => (looks++, "idle") });
  vm.resume();
  await sleep(50);
  assert.ok(looks < 20, `${looks} looks`);
  for (const touch of [() => vm.regs.eip = 1, () => vm.bus.in(0x80, 1), () => vm.post(spin)]) {
    const before = looks;
    touch();
    await new Promise((resolve) => setImmediate(resolve));
    assert.ok(looks > before, String(touch));
  }
});

Deno.test("a running machine keeps the process alive, and a paused one does not", async () => {
  const script = `
    import { fakeMachine } from "${import.meta.resolve("../support/machine.ts")}";
    const vm = await fakeMachine();
    vm.clock.timer(() => {}).set(1e15);
    vm.clock.timer(() => (console.log("fired"), vm.pause())).set(150e6);
    vm.resume();`;
  const signal = AbortSignal.timeout(60_000);
  const { code, stdout } = await new Deno.Command(Deno.execPath(), {
    args: ["eval", script],
    signal,
  })
    .output();
  assert.deepEqual([code, new TextDecoder().decode(stdout)], [0, "fired\n"]);
});
