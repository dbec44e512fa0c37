import assert from "node:assert/strict";
import { Vm, x86Cpu } from "../../mod.ts";
import { words } from "../../runtime/bytes.ts";
import { BASE, finish, onEachTier, POWER_OFF } from "./support.ts";

onEachTier(
  "a long step stops on the very instruction",
  "1: inc %eax; inc %ebx; jmp 1b",
  async (boot) => {
    await using vm = await boot();
    await vm.step(1 + 3 * 400_000 + 1);
    assert.deepEqual([vm.regs.eax, vm.regs.ebx], [400_001, 400_000]);
  },
);

onEachTier(
  "a script's write to compiled code takes effect",
  "1: call load; jmp 1b; .org 0x1000; load: mov $1, %eax; ret",
  async (boot) => {
    await using vm = await boot();
    for (const value of [2, 3]) {
      await vm.step(100_000);
      vm.memory.write(BASE + 0x1001, words(value));
      await vm.step(100_000);
      assert.equal(vm.regs.eax, value);
    }
  },
);

onEachTier(
  "calls that never return do not exhaust the host's stack",
  `1: mov $0x90000, %esp; inc %eax; cmp $300000, %eax; je 2f; mov $1b, %edx; call *%edx
   2: ${POWER_OFF}`,
  async (boot) => {
    await using vm = await boot();
    assert.equal((await finish(vm)).reason, "poweroff");
    assert.equal(vm.instructions, 1 + 6 * 299_999 + 4 + 3);
  },
);

onEachTier(
  "deep recursion returns the right way, with frames across every page boundary",
  `mov $20, %edi
   1: push $20000; call sum; pop %ecx; add %eax, %ebx; sub $4, %esp; dec %edi; jnz 1b
   ${POWER_OFF}
   sum: push %ebp; mov %esp, %ebp; push %esi; push %edi; mov 8(%ebp), %esi
   xor %eax, %eax; test %esi, %esi; jz 2f
   lea -1(%esi), %edi; push %edi; call sum; pop %ecx; add %esi, %eax
   2: pop %edi; pop %esi; pop %ebp; ret`,
  async (boot) => {
    await using vm = await boot();
    await finish(vm);
    assert.equal(vm.regs.ebx, 20 * (20000 * 20001 / 2));
  },
);

onEachTier(
  "data after the code on a page is written from compiled code, until it becomes code",
  `mov $200000, %ecx
   1: incl count; mov $count, %esi; addl $2, 4(%esi); loop 1b
   movl $0xc343, count; call count; movb $0x4b, count; call count; call count; ${POWER_OFF}
   count: .long 0, 0`,
  async (boot, tier) => {
    await using vm = await boot();
    await finish(vm);
    assert.deepEqual([vm.memory.readInt(vm.regs.esi + 4, 4), vm.regs.ebx], [400_000, 2 ** 32 - 1]);
    assert.equal(vm.cpu.stats().coldInstructions < 50_000, tier !== "cold");
  },
);

const PAGES = 9000;
onEachTier(
  "more code than can be kept still runs",
  `mov $2, %edi
   1: mov $0x1000000, %esi
   2: movw $0xc343, (%esi); call *%esi; add $4096, %esi; cmp $${
    0x1000000 + 4096 * PAGES
  }, %esi; jb 2b
   dec %edi; jnz 1b; ${POWER_OFF}`,
  async (boot) => {
    await using vm = await boot("64M");
    await finish(vm);
    assert.equal(vm.regs.ebx, 2 * PAGES);
  },
);

onEachTier(
  "a repeated string instruction yields, and retires once",
  "mov $0x200000, %edi; mov $0x300000, %ecx; mov $0x01020304, %eax; rep stosl; hlt",
  async (boot) => {
    await using vm = await boot();
    await vm.step(4);
    vm.cpu.run(1);
    assert.ok(vm.cpu.midInstruction());
    assert.equal(vm.instructions, 4);
    await vm.step(1);
    assert.deepEqual([vm.regs.ecx, vm.memory.readInt(0xdffffc, 4)], [0, 0x01020304]);
  },
);

for (
  const [mode, source] of Object.entries({
    real: "mov %cr0, %eax; and $-2, %eax; mov %eax, %cr0",
    long: `mov $0xc0000080, %ecx; rdmsr; or $0x100, %eax; wrmsr
           mov %cr0, %eax; or $0x80000000, %eax; mov %eax, %cr0`,
  })
) {
  onEachTier(`entering ${mode} mode stops the guest`, source, async (boot) => {
    await using vm = await boot();
    await finish(vm);
    assert.match(vm.crash.message, new RegExp(`entered ${mode} mode`));
  });
}

Deno.test("compiled code is dropped once there is too much of it, and comes back", async () => {
  const [START, COUNTER, LENGTH, FIRST] = [0x100000, 0x1000, 150_000, 1000];
  // `adc %ecx, %fs:(%eax)` compiles to some 400 bytes.
  const ADC = [0x64, 0x11, 0x08];
  await using vm = await Vm.create({ memory: "2M", modules: [x86Cpu({ tier: "hot" })] });
  const { cpu, regs, memory } = vm;
  memory.write(START, Uint8Array.from({ length: 3 * LENGTH }, (_, at) => ADC[at % 3]));
  const regionsFor = (count) => {
    const [before, end] = [cpu.stats().regionsCompiled, cpu.retired() + count];
    Object.assign(regs, { eip: START, eax: COUNTER, ecx: 1 });
    while (cpu.retired() < end) cpu.run(end - cpu.retired());
    return cpu.stats().regionsCompiled - before;
  };
  for (let round = 0; round < 4; round++) regionsFor(FIRST);
  assert.equal(regionsFor(FIRST), 0);
  regionsFor(LENGTH);
  assert.ok(regionsFor(FIRST) > 0);
  assert.equal(memory.readInt(COUNTER, 4), LENGTH + 6 * FIRST);
});
