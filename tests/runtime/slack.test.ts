import assert from "node:assert/strict";
import { fakeMachine } from "../support/machine.ts";

const MS = 1e6;
const MS_PER_INSTRUCTION = 0.00005;

/** When two timers fire, in a guest that meets new code until the time `newUntil`. All in ms. */
async function firings(newUntil) {
  let [hostMs, blocksDecoded] = [0, 0];
  using _ = { [Symbol.dispose]: () => delete performance.now };
  performance.now = () => hostMs;
  await using vm = await fakeMachine({
    program(vm) {
      hostMs += MS_PER_INSTRUCTION;
      if (vm.clock.now() < newUntil * MS) blocksDecoded++;
    },
  });
  const stats = vm.cpu.stats();
  vm.cpu.stats = () => ({ ...stats, blocksDecoded });
  const fire = (at, options) =>
    new Promise((resolve) => {
      vm.clock.timer(() => resolve(Math.round(vm.clock.now() / MS))).set(at * MS, options);
    });
  vm.resume();
  const strict = await fire(2);
  return { strict, lenient: await fire(vm.clock.now() / MS + 4, { mayBeLate: true }) };
}

Deno.test("a timer may be late only while the guest meets new code, and only if it allows", async () => {
  const [never, briefly, always] = [await firings(0), await firings(5), await firings(Infinity)];
  assert.deepEqual([never.strict, briefly.strict, always.strict], [2, 2, 2]);
  assert.ok(never.lenient < briefly.lenient && briefly.lenient < always.lenient);
  assert.equal(always.lenient - never.lenient, 20);
});
