import assert from "node:assert/strict";
import { defineModule, demoGuest, Vm } from "../../../../mod.ts";
import { assemble } from "../../../support/guest.ts";
import { runTool, scratchFolder, testWith } from "../../../support/tools.ts";
import { busyGuest, fingerprint, variable } from "./busy-guest.ts";

const PATIENT = { timeout: 120_000 };

testWith(
  ["gcc"],
  "stepping back finds each earlier state, and going on finds the present",
  async () => {
    for (const clock of ["virtual", "host"]) {
      await using vm = await Vm.create({ ...await busyGuest(), clock, history: true });
      const states = [fingerprint(vm)];
      for (const count of [1, 40, 700_000, 1, 25_000_000, 3, 100_000]) {
        await vm.step(1, PATIENT);
        vm.console.write("a");
        await vm.step(count, PATIENT);
        states.push(fingerprint(vm));
      }
      const heard = [];
      for (const event of ["output", "pause", "trap"]) vm.on(event, () => heard.push(event));
      for (const state of states.toReversed()) {
        await vm.stepBack(vm.instructions - state.instructions, PATIENT);
        assert.deepEqual(fingerprint(vm), state);
      }
      assert.deepEqual(heard, []);
      await assert.rejects(vm.stepBack(), { name: "RangeError", message: /the history holds 0/ });

      vm.console.write("later");
      await vm.step(vm.history.end - 1, PATIENT);
      assert.ok(vm.replaying && !vm.console.text.includes("l"));
      await vm.step(1, PATIENT);
      assert.equal(fingerprint(vm).ram, states.at(-1).ram);
      vm.resume();
      await vm.console.expect(/l.*r/, PATIENT);
      assert.ok(!vm.replaying);
    }
  },
);

testWith(["gcc"], "running back meets the hits that running on met, in reverse", async () => {
  await using vm = await Vm.create({ ...await busyGuest(), clock: "virtual", history: true });
  using stop = vm.breakpoint("tick");
  const met = [];
  for (let count = 0; count < 4; count++) {
    await vm.run(PATIENT);
    met.push(fingerprint(vm));
  }
  await vm.step(2, PATIENT);
  for (const state of met.toReversed()) {
    assert.equal((await vm.runBack(PATIENT)).hook, stop);
    assert.deepEqual(fingerprint(vm), state);
  }
  await vm.run(PATIENT);
  assert.deepEqual(fingerprint(vm), met[1]);
  stop[Symbol.dispose]();

  // The write is the handler's first instruction, so an interrupt lies between it and the last.
  vm.watch("ticks");
  const hit = await vm.runBack(PATIENT);
  assert.deepEqual([hit.symbol, hit.previous, hit.value], ["tick", 0, 1]);
  assert.deepEqual([vm.regs.eip, variable(vm, "ticks")], [hit.eip, 0]);
  assert.equal(await vm.runBack(PATIENT), undefined);
  assert.equal(vm.instructions, 0);
});

testWith(
  ["gcc"],
  "from a crash, a watchpoint finds the cause, and an edit changes the future",
  async () => {
    const kernel = await assemble(`
    movl $fine, target
    culprit: movl $broken, target
    mov $30000000, %ecx; 1: loop 1b
    jmp *target
    broken: ud2
    fine: mov $0xfe, %al; out %al, $0x64
    target: .long 0`);
    await using vm = await Vm.create({ kernel, memory: "2M", history: true });
    const crash = await vm.run(PATIENT);
    assert.match(crash.message, /triple fault/);
    await vm.stepBack(1, PATIENT);
    assert.deepEqual([vm.state, vm.exit, vm.crash], ["paused", undefined, undefined]);
    assert.deepEqual(await vm.run(PATIENT), crash);
    {
      using _ = vm.watch("target");
      assert.equal((await vm.runBack(PATIENT)).symbol, "culprit");
    }
    await vm.step(1, PATIENT);
    vm.memory.writeInt(vm.symbols.resolve("target"), 4, vm.symbols.resolve("fine"));
    assert.equal(vm.history.end, 2);
    assert.equal((await vm.run(PATIENT)).reason, "reboot");
    await vm.stepBack(2, PATIENT);
    assert.equal(vm.regs.eip, vm.symbols.resolve("fine"));
  },
);

testWith(
  ["gcc"],
  "the history stays within its bound, by thinning and then by starting later",
  async () => {
    const noise = defineModule({
      name: "noise",
      setup(vm) {
        const read = () => vm.random(20_000).at(-1);
        vm.bus.mapPorts(0x700, 1, { read, write() {} });
      },
    });
    const kernel = await assemble(`
    0: mov $0x700, %dx; in %dx, %al
    inc %ebx; mov %ebx, %edi; and $255, %edi; shl $12, %edi; mov %al, 0x200000(%edi)
    mov $10000, %ecx; 1: loop 1b; jmp 0b`);
    await using vm = await Vm.create({ kernel, memory: "4M", history: "2M", modules: [noise] });
    for (let round = 0; round < 20; round++) {
      await vm.step(500_000, PATIENT);
      assert.ok(vm.history.bytes <= 2 << 20);
    }
    const before = fingerprint(vm);
    await vm.step(20_000, PATIENT);
    assert.ok(vm.history.start > 0);
    await vm.stepBack(20_000, PATIENT);
    assert.deepEqual(fingerprint(vm), before);
  },
);

testWith(["gcc"], "a replay can keep a history, and a recording outlasts a trip back", async () => {
  await using folder = await scratchFolder();
  const record = `${folder.path}/run`;
  await using first = await Vm.create({ ...await busyGuest(), record, history: true });
  first.console.write("abc");
  await first.step(500_000, PATIENT);
  const midway = fingerprint(first);
  await first.stepBack(400_000, PATIENT);
  await first.step(400_001, PATIENT);
  first.console.write("q");
  await first.run(PATIENT);

  await using vm = await Vm.replay(record, { history: true });
  assert.equal((await vm.run(PATIENT)).reason, "reboot");
  await vm.stepBack(vm.instructions - midway.instructions, PATIENT);
  assert.deepEqual(fingerprint(vm), midway);
  assert.deepEqual(await vm.run(PATIENT), first.exit);
  assert.deepEqual(fingerprint(vm), fingerprint(first));
});

testWith(
  ["gcc"],
  "what a hook changed is changed once again, with or without the hook",
  async () => {
    await using vm = await Vm.create({ ...await busyGuest(), history: true });
    const sum = vm.symbols.resolve("sum");
    const hooks = [
      vm.breakpoint("tick", () => void (vm.regs.ebp ^= 0x55)),
      vm.watch("rounds", 4, () => vm.memory.writeInt(sum, 4, variable(vm, "sum") + 1)),
    ];
    await vm.step(1_000_000, PATIENT);
    const present = fingerprint(vm);
    for (let pass = 0; pass < 2; pass++) {
      await vm.stepBack(600_000, PATIENT);
      await vm.step(600_000, PATIENT);
      assert.deepEqual(fingerprint(vm), present);
      for (const hook of hooks) hook[Symbol.dispose]();
    }
  },
);

testWith(["gcc"], "a breakpoint that one steps back onto does not hold the next step", async () => {
  await using vm = await Vm.create({ ...await busyGuest(), clock: "virtual", history: true });
  vm.breakpoint("counted");
  await vm.run(PATIENT);
  const { instructions } = vm;
  await vm.step(2, PATIENT);
  await vm.stepBack(2, PATIENT);
  await vm.step(1, PATIENT);
  assert.equal(vm.instructions, instructions + 1);
});

Deno.test("a script's own program can be stepped back to its start", async () => {
  await using vm = await Vm.create({ memory: "1M", history: true });
  vm.memory.write(0x1000, Uint8Array.of(0x40, 0xeb, 0xfd));
  vm.regs.eip = 0x1000;
  await vm.step(100);
  await vm.stepBack(100);
  assert.deepEqual([vm.regs.eip, vm.regs.eax, vm.memory.readInt(0x1000, 1)], [0x1000, 0, 0x40]);

  await using forgetful = await Vm.create({ memory: "1M" });
  assert.equal(forgetful.history, undefined);
  await assert.rejects(forgetful.stepBack(), /needs a history/);
});

Deno.test("the example traces a corrupted variable to the write that overran", async () => {
  const example = `${import.meta.dirname}/../../../../examples/corrupted-variable.ts`;
  const output = new TextDecoder().decode(await runTool(Deno.execPath(), ["run", "-R", example]));
  assert.match(output, /triple fault[^]*0x1000 -> 0xdeadbeef\n.* instruction 12: stosd/);
});

testWith(["gcc"], "nothing else moves or copies a machine that is going back", async () => {
  const slow = defineModule({ name: "slow", setup: () => ({ settle: slowForForks }) });
  function slowForForks(purpose) {
    if (purpose === "fork") return new Promise((resolve) => setTimeout(resolve));
  }
  await using vm = await Vm.create({ ...await busyGuest(), history: true, modules: [slow] });
  await vm.step(100_000, PATIENT);
  const [forking, trip] = [vm.fork(), vm.stepBack(10, PATIENT)];
  const attempts = [() => vm.resume(), () => vm.step(), () => vm.run(), () => vm.fork()];
  await Promise.all(attempts.map((act) => assert.rejects(Promise.try(act), /going back already/)));
  await trip;
  await using copy = await forking;
  assert.deepEqual([copy.instructions, vm.instructions], [100_000, 99_990]);

  const tooLate = assert.rejects(vm.stepBack(), /disposed of/);
  await vm[Symbol.asyncDispose]();
  await tooLate;
  assert.equal(vm.state, "stopped");
});

Deno.test("after a trip back, expect has used what it had used by then", async () => {
  await using vm = await Vm.create({ ...demoGuest(), history: true });
  vm.resume();
  await vm.console.expect("guest# ", PATIENT);
  await vm.pause();
  const atPrompt = vm.instructions;
  vm.resume();
  vm.console.write("echo again\n");
  const answer = await vm.console.expect("guest# ", PATIENT);
  await vm.pause();
  await vm.stepBack(vm.instructions - atPrompt, PATIENT);
  vm.resume();
  assert.equal(await vm.console.expect("guest# ", PATIENT), answer);
});
