import assert from "node:assert/strict";
import { BASE, finish, onEachTier, POWER_OFF } from "./support.ts";

const TURNS = 5000;
const SQUARE = BASE + 0x100;
const TOTAL = 0x200000;
const SUM_OF_SQUARES = `
  xor %ebx, %ebx
1:mov %ebx, %eax; call square; add %eax, ${TOTAL}
  inc %ebx; cmp $${TURNS}, %ebx; jb 1b
  ${POWER_OFF}
  .org 0x100
square: imul %eax, %eax; ret`;

onEachTier("a hook set on compiled code sees each arrival", SUM_OF_SQUARES, async (boot) => {
  await using vm = await boot();
  await vm.step(2 + 8 * 2000);
  const seen = [];
  vm.cpu.onExecute(SQUARE, () => {
    seen.push(vm.regs.eax);
    vm.regs.eax = 1;
  });
  const before = vm.memory.readInt(TOTAL, 4);
  await finish(vm);
  assert.deepEqual(seen, Array.from({ length: TURNS - 2000 }, (_, i) => 2000 + i));
  assert.equal(vm.memory.readInt(TOTAL, 4), (before + seen.length) % 2 ** 32);
});

onEachTier("resuming at a hook does not call it again", SUM_OF_SQUARES, async (boot) => {
  await using vm = await boot();
  const hook = vm.cpu.onExecute(SQUARE, () => vm.pause());
  for (const turn of [0, 1, 2]) {
    await vm.run();
    assert.deepEqual([vm.regs.eip, vm.regs.eax], [SQUARE, turn]);
  }
  hook[Symbol.dispose]();
  assert.equal((await vm.run()).reason, "poweroff");
});

onEachTier("code beside a hook is still compiled", SUM_OF_SQUARES, async (boot, tier) => {
  await using vm = await boot();
  vm.cpu.onExecute(SQUARE + 0x100, () => assert.fail("nothing runs here"));
  await finish(vm);
  const { hotInstructions, coldInstructions } = vm.cpu.stats();
  assert.equal(hotInstructions > coldInstructions, tier !== "cold");
});

onEachTier("a watch tells of each access, once it is done", SUM_OF_SQUARES, async (boot) => {
  await using vm = await boot();
  await vm.step(2 + 8 * 4990);
  const [totals, strays] = [[vm.memory.readInt(TOTAL, 4)], []];
  const range = { space: "physical", address: TOTAL + 3, length: 1, access: "write" };
  vm.cpu.onAccess(range, () => totals.push(vm.memory.readInt(TOTAL, 4)));
  vm.cpu.onAccess({ ...range, space: "virtual", address: TOTAL + 4 }, (hit) => strays.push(hit));
  await finish(vm);
  const added = totals.slice(1).map((total, i) => (total - totals[i]) >>> 0);
  assert.deepEqual(added, Array.from({ length: 10 }, (_, i) => (4990 + i) ** 2));
  assert.deepEqual(strays, []);
});

onEachTier("step hooks count instructions and blocks", SUM_OF_SQUARES, async (boot) => {
  await using vm = await boot();
  await vm.step(2);
  const counts = { instruction: 0, block: 0 };
  for (const unit of Object.keys(counts)) vm.cpu.onStep(unit, () => counts[unit]++);
  await vm.step(8);
  Object.assign(counts, { instruction: 0, block: 0 });
  await vm.step(8 * 100);
  assert.deepEqual(counts, { instruction: 800, block: 300 });
});
