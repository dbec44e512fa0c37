import assert from "node:assert/strict";
import { Vm } from "../../../compose.ts";
import { rng } from "../../../devices/rng/rng.ts";
import { virtioDriver } from "../../../devices/virtio/driver/driver.ts";
import { bare, rulesOf, summariesOf } from "../bare.ts";

async function draw(seed?: number) {
  await using vm = await Vm.create({ memory: "16M", seed, modules: [rng()] });
  return (await virtioDriver(vm, "rng0").queue(0).request(4000, 96)).data;
}

Deno.test("random bytes differ from run to run, unless there is a seed", async () => {
  const bytes = await draw();
  assert.deepEqual([bytes.length, new Set(bytes).size > 200], [4096, true]);
  assert.notDeepEqual(await draw(), bytes);
  assert.deepEqual(await draw(1), await draw(1));
  assert.notDeepEqual(await draw(1), await draw(2));
});

Deno.test("a huge request gets a part, and a readable buffer is a finding", async () => {
  await using vm = await bare(rng());
  const queue = virtioDriver(vm, "rng0").queue(0);
  assert.equal((await queue.request(2 ** 20)).length, 2 ** 16);
  assert.deepEqual(summariesOf(vm, "rng0", 0), ["1048576 random bytes"]);
  queue.offer("text", 8).done.catch(() => {});
  queue.notify();
  assert.deepEqual(rulesOf(vm), ["buffer-direction"]);
});
