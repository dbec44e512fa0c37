import assert from "node:assert/strict";
import { demoGuest, Vm } from "../../../mod.ts";
import { assertInOrder } from "../../support/gdb.ts";
import { assemble } from "../../support/guest.ts";
import { testWith } from "../../support/tools.ts";

testWith(["gcc"], "a triple fault is a crash with registers, frames and output", async () => {
  const kernel = await assemble(`
    mov $'!', %al; out %al, $0xe9
    call outer
    .org 0x20; outer: push %ebp; mov %esp, %ebp; call inner
    .org 0x40; inner: push %ebp; mov %esp, %ebp; mov $7, %ecx; ud2`);
  await using vm = await Vm.create({ kernel });
  const exit = await vm.run({ timeout: 60_000 });
  assert.equal(exit.reason, "crash");
  assert.match(vm.crash.message, /triple fault/i);
  assert.deepEqual([vm.crash.regs.ecx, vm.crash.console], [7, "!"]);
  assert.deepEqual(vm.crash.backtrace.map(({ address }) => address), [
    0x100048,
    0x100028,
    0x100009,
  ]);
});

testWith(
  ["gcc"],
  "a report has the instruction, the chain of faults and what came before",
  async () => {
    const kernel = await assemble(`
    mov $42, %eax; mov $5, %ebx; vmcall; vmcall
    xor %ecx, %ecx; call divide
    divide: div %ecx`);
    await using vm = await Vm.create({ kernel });
    vm.hypercalls.register(42, "ANSWER", () => 42);
    vm.report({
      severity: "error",
      rule: "made-up",
      device: "blk0",
      queue: 0,
      message: "no",
      eip: 0,
    });
    await vm.run();
    const { instruction, faults, traps, hypercalls, findings } = JSON.parse(
      JSON.stringify(vm.crash),
    );
    assert.deepEqual([instruction.text, instruction.symbol], ["div ecx", "divide"]);
    assert.deepEqual(faults.map(({ vector }) => vector), [0, 13, 8, 13]);
    assert.equal(traps[0].eip, instruction.address);
    assert.deepEqual(hypercalls.map(({ name, args }) => [name, args[0]]), [["ANSWER", 5], [
      "ANSWER",
      5,
    ]]);
    assert.equal(findings[0].rule, "made-up");
    assertInOrder(String(vm.crash), [
      /divide: div ecx/,
      /Chain of faults:\n {2}#DE at 0x\w+ divide/,
      /Backtrace:\n.* divide\n.* _start\+/,
      /ANSWER\(0x5, .*\) \(2 times\)/,
      /blk0: made-up: no/,
    ]);
  },
);

Deno.test("the instruction is the one to blame, not the one at which the guest gave up", async () => {
  const cases = [["null", /^crash_null/, /^mov /], ["hypercall", /^hypercall/, /^int 0x1f/]];
  for (const [how, symbol, text] of cases) {
    await using vm = await Vm.create(demoGuest());
    vm.console.write(`crash ${how}\n`);
    await vm.run({ timeout: 60_000 });
    assert.match(vm.crash.instruction.symbol, symbol);
    assert.match(vm.crash.instruction.text, text);
  }
});

Deno.test("a looped or wild frame pointer ends the backtrace", async () => {
  for (const [ebp, depth] of [[0x1000, 2], [0xfffffffc, 1]]) {
    await using vm = await Vm.create();
    vm.memory.write(0x1000, Uint8Array.of(0, 0x10, 0, 0, 1, 2, 3, 4));
    vm.regs.ebp = ebp;
    vm.stop("crash");
    assert.equal(vm.crash.backtrace.length, depth);
  }
});

Deno.test("disassembly starts at eip, and ends with RAM", async () => {
  await using vm = await Vm.create({ memory: "2M" });
  vm.memory.write(0x1000, Uint8Array.of(0xb8, 0x2a, 0, 0, 0, 0xeb, 0xf9));
  vm.regs.eip = 0x1000;
  assert.deepEqual(await vm.disassemble(undefined, 2), [
    { address: 0x1000, bytes: Uint8Array.of(0xb8, 0x2a, 0, 0, 0), text: "mov eax, 0x2a" },
    { address: 0x1005, bytes: Uint8Array.of(0xeb, 0xf9), text: "jmp 0x1000" },
  ]);
  assert.equal((await vm.disassemble(0x200000 - 4)).length, 2);
  await assert.rejects(vm.disassemble(0x200000), /not mapped/);
});
