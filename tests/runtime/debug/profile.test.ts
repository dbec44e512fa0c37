import assert from "node:assert/strict";
import { demoGuest, Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { testWith } from "../../support/tools.ts";

testWith(["gcc"], "a profile gives each function its share, wherever the guest exits", async () => {
  const kernel = await assemble(`
    round: mov $3000, %ecx
    long: dec %ecx; jnz long
    between: mov $1000, %ecx
    short: dec %ecx; jnz short
    leaving: vmcall; jmp round`);
  await using vm = await Vm.create({ kernel, memory: "4M" });
  using profiler = vm.profile();
  await vm.step(40_000_000);
  const profile = profiler.stop();
  const [first, second] = profile.symbols;
  assert.deepEqual([first.symbol, second.symbol], ["long", "short"]);
  assert(Math.abs(first.share - 0.75) < 0.05, String(profile));
  assert.deepEqual([profile.instructions, profile.idle], [vm.instructions, 0]);
  assert(profile.tiers.hot > 0.9 && profile.tiers.cold > 0);
  assert.match(String(profile), /in the hot tier[^]*% {2}long/);
});

Deno.test("a profile does not change a repeatable run", async () => {
  const counts = [];
  for (const profiled of [false, true]) {
    await using vm = await Vm.create({ ...demoGuest(), clock: "virtual" });
    const profiler = profiled ? vm.profile() : undefined;
    vm.console.write("run primes\nsleep 5000\npoweroff\n");
    await vm.run({ timeout: 120_000 });
    counts.push([vm.instructions, vm.clock.now()]);
    if (!profiler) continue;
    const { symbols, idle } = profiler.stop();
    assert.equal(symbols[0].symbol, "count_primes");
    assert(idle > 0.5 && idle < 1);
  }
  assert.deepEqual(counts[0], counts[1]);
});
