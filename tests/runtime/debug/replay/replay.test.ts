import assert from "node:assert/strict";
import { blk, defineModule, Vm, x86Cpu } from "../../../../mod.ts";
import { assemble } from "../../../support/guest.ts";
import { scratchFolder, testWith } from "../../../support/tools.ts";
import { busyGuest, fingerprint } from "./busy-guest.ts";

const PATIENT = { timeout: 120_000 };
const MOD = new URL("../../../../mod.ts", import.meta.url);

/** Records typing, interrupts and edits, on the host's clock. `end` stops the guest. */
async function recordSession(record, end) {
  await using vm = await Vm.create({ ...await busyGuest(), record });
  vm.resume();
  for (const word of ["one", "two"]) {
    vm.console.write(word);
    await vm.console.expect(word.at(-1), PATIENT);
    vm.irq(5);
    vm.memory.writeInt(vm.symbols.resolve("sum"), 4, Math.random() * 2 ** 32);
    await vm.console.expect(".", PATIENT);
  }
  {
    // Here an interrupt has just been delivered, so the count alone does not say where it is.
    using _ = vm.breakpoint("tick");
    await vm.run(PATIENT);
    vm.regs.ebp = 1234;
    vm.console.write("x");
    vm.bus.out(0x3ff, 1, 0x5a);
  }
  await vm.step(100_000, PATIENT);
  await end(vm);
  return { exit: await vm.wait(PATIENT), state: fingerprint(vm) };
}

function quit(vm) {
  vm.console.write("q");
  vm.resume();
}

testWith(["gcc"], "a replay ends as the recorded run did, in either tier", async () => {
  await using folder = await scratchFolder();
  const file = `${folder.path}/run`;
  for (const [end, tier] of [[quit, "cold"], [(vm) => vm.stop(), "hot"]]) {
    const recorded = await recordSession(file, end);
    await using vm = await Vm.replay(file, { modules: [x86Cpu({ tier })] });
    vm.console.write("ignored");
    assert.deepEqual({ exit: await vm.run(PATIENT), state: fingerprint(vm) }, recorded);
  }
});

testWith(["gcc"], "a replay that goes astray says so", async () => {
  await using folder = await scratchFolder();
  const file = `${folder.path}/run`;
  await recordSession(file, quit);
  for (
    const [upset, problem] of [
      [(vm) => vm.regs.cr3 = 0x1000, /the registers differ/],
      [(vm) => vm.memory.writeInt(0x3f0000, 1, 1), /RAM differs at the end/],
      [(vm) => vm.bus.out(0x21, 1, 0xff), /the guest is at 0x\w+, and was due at/],
      [(vm) => vm.regs.eip = vm.symbols.resolve("quit"), /the guest stopped \(reboot/],
    ]
  ) {
    await using vm = await Vm.replay(file);
    await vm.step(1000, PATIENT);
    upset(vm);
    const { reason, message } = await vm.run(PATIENT);
    assert.equal(reason, "crash");
    assert.match(message, /^the replay diverged at instruction \d+: /);
    assert.match(message, problem);
  }
});

testWith(["gcc"], "a plug-in's doors and questions are replayed without the host", async () => {
  await using folder = await scratchFolder();
  const record = `${folder.path}/run`;
  const calls = [];
  const sensor = defineModule({
    name: "sensor",
    setup(vm) {
      calls.push(`setup, replaying: ${vm.replaying}`);
      const send = vm.door("sensor", (bytes) => vm.memory.write(0x2000, bytes));
      const measure = () => {
        calls.push("measure");
        setTimeout(() => send(Uint8Array.of(1, ...vm.random(3))), 1);
        return vm.random(1)[0];
      };
      vm.bus.mapPorts(0x700, 1, { read: () => vm.ask("sensor", measure), write() {} });
    },
  });
  const kernel = await assemble(`
    mov $0x700, %dx; in %dx, %al; mov %al, %bl
    1: inc %ecx; cmpb $0, 0x2000; je 1b
    mov $0xfe, %al; out %al, $0x64`);
  await using first = await Vm.create({ kernel, memory: "2M", record, modules: [sensor] });
  await first.run(PATIENT);
  await using again = await Vm.replay(record, { modules: [sensor] });
  assert.equal((await again.run(PATIENT)).reason, "reboot");
  assert.deepEqual(fingerprint(again), fingerprint(first));
  assert.deepEqual(calls, ["setup, replaying: false", "measure", "setup, replaying: true"]);
});

testWith(["gcc"], "a recording that was cut short plays as far as it goes", async () => {
  await using folder = await scratchFolder();
  const file = `${folder.path}/run`;
  await recordSession(file, quit);
  const bytes = await Deno.readFile(file);
  await using vm = await Vm.replay(bytes.subarray(0, -5));
  assert.deepEqual(await vm.run(PATIENT), {
    reason: "killed",
    message: "the recording is unfinished, and ends here",
  });
  let last = 16;
  const next = () => last + 12 + new DataView(bytes.buffer).getUint32(last + 4, true);
  while (next() < bytes.length) last = next();
  await assert.rejects(Vm.replay(bytes.with(last + 7, 1)), /is damaged: the length/);
  bytes[bytes.length - 5] ^= 1;
  await assert.rejects(Vm.replay(bytes), /the recording is damaged: the checksum/);
  await assert.rejects(Vm.restore(file), /is a recording; replay it instead/);
});

Deno.test("a module may refuse to be recorded, and a bad path is named", async () => {
  const direct = defineModule({ name: "direct", setup: () => ({ cannotRecord: "it shares RAM" }) });
  await assert.rejects(
    Vm.create({ memory: "1M", history: true, modules: [direct] }),
    /"direct" cannot be recorded or keep a history: it shares RAM/,
  );
  await using folder = await scratchFolder();
  await assert.rejects(
    Vm.create({ memory: "1M", record: `${folder.path}/missing/run` }),
    { name: "InputError", message: /cannot be written: its folder does not exist/ },
  );
});

Deno.test("a recording does not overwrite a file that a machine is writing", async () => {
  await using folder = await scratchFolder();
  const [path, record] = ["disk", "run"].map((name) => `${folder.path}/${name}`);
  await Deno.writeFile(path, new Uint8Array(512));
  await using _ = await Vm.create({ memory: "1M", modules: [blk({ path })], record });
  for (const taken of [path, record]) {
    await assert.rejects(Vm.create({ memory: "1M", record: taken }), /in use by another writer/);
  }
  assert.deepEqual(await Deno.readFile(path), new Uint8Array(512));
});

Deno.test("a script that ends without stopping its machine leaves all of the run", async () => {
  await using folder = await scratchFolder();
  const record = `${folder.path}/run`;
  for (const ending of ["", "throw new Error()"]) {
    const script = `
      import { demoGuest, Vm } from "${MOD}";
      const vm = await Vm.create({ ...demoGuest(), record: Deno.args[0] });
      await vm.step(20_000);
      ${ending}`;
    const options = { args: ["eval", script, record], cwd: new URL(".", MOD) };
    await new Deno.Command(Deno.execPath(), options).output();
    await using vm = await Vm.replay(record);
    assert.match((await vm.run(PATIENT)).message, /unfinished/);
    assert.equal(vm.instructions, 20_000);
  }
});

testWith(["gcc"], "what a script does within a string instruction replays there", async () => {
  await using folder = await scratchFolder();
  const record = `${folder.path}/run`;
  await using vm = await Vm.create({ ...await busyGuest(), record, history: true });
  const [source, copy] = [0x200100, 0x300100];
  using watch = vm.watch(copy);
  const acts = [
    () => vm.memory.write(source - 4, new Uint8Array(12).fill(7)),
    () => vm.console.write("x"),
    () => vm.irq(5),
    () => vm.regs.ecx = 5,
  ];
  for (const act of acts) {
    await vm.run(PATIENT);
    assert.ok(vm.cpu.midInstruction());
    act();
  }
  watch[Symbol.dispose]();
  await vm.step(100, PATIENT);
  const expected = fingerprint(vm);
  await vm.step(100, PATIENT);
  await vm.stepBack(100, PATIENT);
  assert.deepEqual(fingerprint(vm), expected);
  await vm.step(200, PATIENT);
  vm.stop();
  await using again = await Vm.replay(record);
  assert.deepEqual(await again.run(PATIENT), vm.exit);
  assert.deepEqual(fingerprint(again), fingerprint(vm));
});
