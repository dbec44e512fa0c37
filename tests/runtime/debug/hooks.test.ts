import assert from "node:assert/strict";
import { defineModule, Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { testWith } from "../../support/tools.ts";

const ROUNDS = 20_000;
const SUM = ROUNDS * (ROUNDS + 1) / 2;

/** Adds up 1 to ROUNDS in `total`, long enough to be compiled, and resets the machine. */
const SUMMING = `
  mov $0x90000, %esp; mov $1, %ecx
  again: call add_one
  back: inc %ecx; cmp $${ROUNDS}, %ecx
  decide: jbe again
  done: out %al, $0x80; mov total, %edx
  reset: mov $0xfe, %al; out %al, $0x64; hlt
  add_one: add %ecx, total
  added: ret
  .balign 4096; total: .long 0; neighbour: .long 0`;

let kernel;
const summing = async (options = {}) =>
  await Vm.create({ kernel: kernel ??= await assemble(SUMMING), memory: "4M", ...options });

testWith(
  ["gcc"],
  "a breakpoint with a condition pauses with registers and flags current",
  async () => {
    await using vm = await summing();
    const hits = [];
    vm.on("hit", (hit) => hits.push(String(hit)));
    const stop = vm.breakpoint("decide", { condition: () => vm.regs.ecx === ROUNDS });
    assert.equal(await vm.run(), undefined);
    assert.deepEqual([vm.regs.eip, stop.hits, vm.regs.eflags & 0x40], [stop.address, 1, 0x40]);
    assert.match(hits.join(), /^breakpoint 1 at decide: 0x001000.. decide$/);
    assert.deepEqual(vm.hooks.list(), [stop]);
    stop[Symbol.dispose]();
    assert.deepEqual(vm.hooks.list(), []);
    assert.equal((await vm.run()).reason, "reboot");
  },
);

testWith(["gcc"], "hooks that only look change neither the result nor the count", async () => {
  await using plain = await summing();
  await plain.run();
  await using vm = await summing();
  const seen = { calls: 0, writes: 0, instructions: 0, blocks: new Set() };
  vm.breakpoint("add_one", () => void seen.calls++);
  vm.watch("total", 4, () => void seen.writes++);
  vm.watch("neighbour", 4, { access: "any" });
  vm.trace("instruction", () => seen.instructions++);
  vm.trace("block", ({ symbol }) => seen.blocks.add(symbol));
  assert.equal((await vm.run()).reason, "reboot");
  assert.deepEqual([{ ...vm.regs }, vm.instructions], [{ ...plain.regs }, plain.instructions]);
  assert.equal(vm.regs.edx, SUM);
  assert.deepEqual([seen.calls, seen.writes, seen.instructions], [ROUNDS, ROUNDS, vm.instructions]);
  for (const start of ["again", "add_one", "back", "done"]) assert(seen.blocks.has(start), start);
  assert(!seen.blocks.has("decide"));
});

testWith(["gcc"], "what a hook writes takes effect, and returning true pauses", async () => {
  await using vm = await summing();
  vm.breakpoint("add_one", {
    condition: () => vm.regs.ecx === 15_000,
    action() {
      vm.mmu.write(vm.symbols.address("total"), new Uint8Array(4));
      vm.regs.ecx = ROUNDS;
    },
  });
  vm.breakpoint("reset", () => vm.regs.edx === ROUNDS);
  assert.equal(await vm.run(), undefined);
  assert.equal(vm.symbols.describe(vm.regs.eip), "reset");
});

testWith(["gcc"], "a watchpoint names the writer and both values, or the reader", async () => {
  await using vm = await summing();
  const hits = [];
  vm.on("hit", (hit) => hits.push(hit));
  vm.watch("total", 4, { space: "physical", condition: ({ value }) => value > 1e8, once: true });
  await vm.run();
  const [{ symbol, access, by, previous, value }] = hits;
  assert.deepEqual([symbol, access, by, value - previous], [
    "add_one",
    "write",
    "cpu",
    vm.regs.ecx,
  ]);
  assert(previous <= 1e8);
  assert.equal(vm.symbols.describe(vm.regs.eip), "added");

  vm.breakpoint("done", { once: true });
  await vm.run();
  vm.watch("total+0x3", 1, { access: "read" });
  await vm.run();
  assert.deepEqual([hits.at(-1).symbol, hits.at(-1).access], ["done+0x2", "read"]);
});

testWith(["gcc"], "an instruction hits a watchpoint once, also across two pages", async () => {
  const kernel = await assemble("movl $0x11223344, 0x200ffe; mov $0x201010, %esp; pusha; ud2");
  for (const space of ["virtual", "physical"]) {
    await using vm = await Vm.create({ kernel, memory: "4M" });
    const hits = [];
    const action = ({ by, previous, value }) => hits.push([by, previous, value]);
    vm.watch(0x200ffe, 4, { space, action });
    await vm.run();
    assert.deepEqual(hits[0], ["cpu", 0, 0x11223344]);
    assert.equal(hits.length, 2);
  }
});

testWith(["gcc"], "a watchpoint sees a device's write, and not a paused script's", async () => {
  const scribbler = defineModule({
    name: "scribbler",
    setup(vm) {
      const write = () => vm.memory.writeInt(vm.symbols.address("neighbour"), 4, 0xbad);
      vm.bus.mapPorts(0x80, 1, { read: () => 0, write });
    },
  });
  await using vm = await summing({ modules: [scribbler] });
  const hits = [];
  vm.watch("neighbour", 4, (hit) => hits.push(hit));
  vm.memory.writeInt(vm.symbols.address("neighbour"), 4, 1);
  await vm.run();
  assert.deepEqual(hits.map(({ by, previous, value }) => [by, previous, value]), [[
    "device",
    1,
    0xbad,
  ]]);
});

testWith(["gcc"], "a hook that throws pauses the guest there, and surfaces the error", async () => {
  const fail = () => {
    throw new Error("from the hook");
  };
  const hooks = [
    (vm) => vm.breakpoint("back", fail),
    (vm) => vm.breakpoint("back", { condition: fail }),
    (vm) => vm.watch("total", 4, fail),
    (vm) => vm.trace("instruction", fail),
  ];
  for (const add of hooks) {
    await using vm = await summing();
    const hook = add(vm);
    await assert.rejects(vm.run(), /from the hook/);
    assert.equal(vm.state, "paused");
    assert(vm.instructions < 10);
    hook[Symbol.dispose]();
    await vm.run();
    assert.equal(vm.regs.edx, SUM);
  }
});

testWith(["gcc"], "a trace gives each instruction's symbol and text", async () => {
  await using vm = await summing();
  const lines = [];
  using _trace = vm.trace("instruction", ({ symbol, text }) => lines.push(`${symbol}: ${text}`));
  await vm.step(4);
  assert.match(lines[2], /^again: call 0x\w+ <add_one>$/);
  assert.match(lines[3], /^add_one: add \[0x\w+ <total>\], ecx$/);
  assert.equal(lines.length, 4);
});

testWith(["gcc"], "code on other pages than a hook's is still compiled", async () => {
  await using vm = await summing();
  vm.breakpoint(0x200000);
  vm.watch(0x300000, 4);
  await vm.run();
  assert(vm.cpu.stats().hotInstructions > vm.instructions / 2);
});

testWith(["gcc"], "bad hooks are refused, and leave nothing behind", async () => {
  await using vm = await summing();
  const cases = [
    [() => vm.breakpoint("add_on"), /no symbol "add_on"; near it are add_one/],
    [() => vm.breakpoint(1.5), /neither a 32-bit address nor a symbol/],
    [() => vm.breakpoint(0, { when: () => true }), /one of condition, action, once, not "when"/],
    [() => vm.breakpoint(0, { condition: "eax == 1" }), /must be a function/],
    [() => vm.watch(0, 0), /length from 1 up/],
    [() => vm.watch(0xffffffff, 2), /pass the end of memory/],
    [() => vm.watch(0, 4, { access: "execute" }), /one of read, write, any/],
    [() => vm.trace("line", () => {}), /one of instruction, block/],
  ];
  for (const [attempt, message] of cases) assert.throws(attempt, { name: "InputError", message });
  assert.deepEqual(vm.hooks.list(), []);
});

testWith(["gcc"], "a breakpoint that is taken out and put back misses no round", async () => {
  await using vm = await summing();
  for (const leave of [() => vm.step(), () => vm.stepAlone(), () => vm.step(3)]) {
    const round = vm.regs.ecx;
    for (let count = 1; count <= 3; count++) {
      vm.breakpoint("decide", { once: true });
      await vm.run();
      assert.equal(vm.regs.ecx, Math.max(round, 1) + count);
      await leave();
    }
  }
});

testWith(["gcc"], "a hook that skips its instruction is called each time", async () => {
  await using vm = await summing();
  const skip = vm.breakpoint("add_one", () => void (vm.regs.eip = vm.symbols.address("added")));
  await vm.run();
  assert.deepEqual([skip.hits, vm.regs.edx], [ROUNDS, 0]);
});

testWith(["gcc"], "a trace that begins at a breakpoint has its instruction", async () => {
  await using vm = await summing();
  vm.breakpoint("add_one");
  await vm.run();
  const symbols = [];
  vm.trace("instruction", ({ symbol }) => symbols.push(symbol));
  await vm.step(2);
  assert.deepEqual(symbols, ["add_one", "added"]);
});
