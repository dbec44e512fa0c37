/** Each core role is wrapped or replaced from outside, through mod.ts alone. */

import assert from "node:assert/strict";
import { defineModule, Vm, x86Cpu } from "../mod.ts";

const CODE = 0x1000;
const INC_EAX = 0x40, VMCALL = [0x0f, 0x01, 0xc1], UD2 = [0x0f, 0x0b];

const role = (name, make) =>
  defineModule({ name: `my-${name}`, provides: [name], setup: (vm) => vm.provide(name, make(vm)) });

async function running(code, ...modules) {
  const vm = await Vm.create({ modules });
  vm.memory.write(CODE, Uint8Array.from(code));
  vm.regs.eip = CODE;
  return vm;
}

Deno.test("a wrapped cpu sees every instruction, and the chips see the wrapper", async () => {
  const trace = [], msrs = [];
  const tracer = role("cpu", ({ cpu }) => ({
    ...cpu,
    run: () => (trace.push(cpu.regs.eip), cpu.run(1)),
    defineMsr: (index, msr) => (msrs.push(index), cpu.defineMsr(index, msr)),
  }));
  await using vm = await running([INC_EAX, INC_EAX, INC_EAX], tracer);
  await vm.step(3);
  assert.deepEqual([vm.regs.eax, [...new Set(trace)]], [3, [CODE, CODE + 1, CODE + 2]]);
  assert.ok(msrs.includes(0x1b), "the local APIC defines its base on the wrapper");
});

Deno.test("x86Cpu({ tier }) takes the place of the board's, for everyone", async () => {
  for (const tier of ["cold", "hot"]) {
    let seen;
    const earlier = defineModule({ name: "earlier", setup: (vm) => void (seen = vm.cpu) });
    const cpu = x86Cpu({ tier });
    await using vm = await running([INC_EAX, 0xeb, 0xfd], earlier, cpu);
    await vm.step(200_000);
    assert.deepEqual([vm.regs.eax, vm.cpu.stats().hotInstructions > 0], [100_000, tier === "hot"]);
    assert.equal(seen, vm.cpu);
    assert.equal(vm.modules.filter(({ name }) => name === cpu.name).length, 1);
  }
});

Deno.test("a wrapped mmu decides what the guest reads", async () => {
  const alias = role("mmu", ({ mmu }) => ({
    ...mmu,
    fill: (address, ...rest) => mmu.fill(address >>> 12 === 5 ? 0x6000 : address, ...rest),
  }));
  await using vm = await running([0xa1, 0, 0x50, 0, 0], alias); // mov eax, [0x5000]
  vm.memory.writeInt(0x6000, 4, 42);
  await vm.step();
  assert.equal(vm.regs.eax, 42);
});

Deno.test("a replaced switcher decides what a trap means", async () => {
  const emulator = role("switcher", (vm) => ({
    run(budget) {
      const exit = vm.cpu.run(budget);
      if (exit.reason === "trap") {
        vm.regs.ebx = exit.trap.vector;
        vm.regs.eip += UD2.length;
      }
      return exit.reason === "halt" ? "idle" : "busy";
    },
  }));
  await using vm = await running([...UD2, INC_EAX], emulator);
  await vm.step();
  assert.deepEqual([vm.regs.eax, vm.regs.ebx, vm.crash], [1, 6, undefined]);
});

Deno.test("wrapped hypercalls serve a module listed before them", async () => {
  const answer = defineModule({
    name: "answer",
    setup: (vm) => void vm.hypercalls.register(42, "ANSWER", (call) => call.args[0] + 1),
  });
  const doubler = role("hypercalls", ({ hypercalls }) => ({
    ...hypercalls,
    dispatch: (number, args) => 2 * hypercalls.dispatch(number, args),
  }));
  await using vm = await running(VMCALL, answer, doubler);
  Object.assign(vm.regs, { eax: 42, ebx: 20 });
  await vm.step();
  assert.equal(vm.regs.eax, 42);
  assert.deepEqual(vm.hypercalls.list(), [{ number: 42, name: "ANSWER" }]);
});
