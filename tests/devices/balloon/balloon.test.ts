import assert from "node:assert/strict";
import { balloon, type BalloonControls } from "../../../devices/balloon/balloon.ts";
import { BALLOON_RULES } from "../../../devices/balloon/rules.ts";
import { virtioDriver } from "../../../devices/virtio/driver/driver.ts";
import { concat, words } from "../../../runtime/bytes.ts";
import type { Machine } from "../../../runtime/machine.ts";
import { bare, refuses, rulesOf, stallsOf, summariesOf, until } from "../bare.ts";

const [INFLATE, DEFLATE, STATISTICS] = [0, 1, 2];
const [MEM_FREE, MEM_TOTAL] = [4, 5];
const PATIENCE = { timeout: 60_000 };
/** At 32 MiB, out of the way of the driver's rings. */
const PAGE = 0x2000;

const controlsOf = (vm: Machine) => vm.device<BalloonControls>("balloon0");
const statistic = (tag: number, value: number) =>
  concat([Uint8Array.of(tag, 0), words(value, value / 2 ** 32)]);

function isResident(vm: Machine, page: number) {
  using libc = {
    library: Deno.dlopen("libc.so.6", {
      mincore: { parameters: ["buffer", "usize", "buffer"], result: "i32" },
    }),
    [Symbol.dispose]() {
      this.library.close();
    },
  };
  const { wasm, ramOffset } = vm.memory.backing;
  const bytes = new Uint8Array(wasm.buffer as ArrayBuffer, ramOffset + page * 4096, 4096);
  const answer = new Uint8Array(1);
  assert.equal(libc.library.symbols.mincore(bytes, 4096n, answer), 0);
  return answer[0] % 2 === 1;
}

Deno.test("inflating gives just those pages back to the host", async () => {
  await using vm = await bare(balloon());
  const d = virtioDriver(vm, "balloon0");
  vm.memory.write(PAGE * 4096, new Uint8Array(4 * 4096).fill(7));
  controlsOf(vm).resize("12K");
  await until(() => d.configChanges === 1);
  assert.deepEqual(
    [d.readConfig(0, 4), stallsOf(vm, "balloon0").includes("balloon-target-unmet")],
    [3, true],
  );
  const settled = controlsOf(vm).settled(PATIENCE);
  await d.queue(INFLATE).request(words(PAGE + 3, PAGE, PAGE + 1));
  await settled;
  const pages = [PAGE, PAGE + 1, PAGE + 2, PAGE + 3];
  assert.deepEqual(pages.map((page) => isResident(vm, page)), [false, false, true, false]);
  assert.deepEqual(pages.map((page) => vm.memory.readInt(page * 4096, 1)), [0, 0, 7, 0]);
  assert.ok(stallsOf(vm, "balloon0").includes("balloon-actual-stale"));
  d.writeConfig(4, 4, 3);
  d.queue(STATISTICS).offer(statistic(MEM_FREE, 1));
  assert.ok(!stallsOf(vm, "balloon0").some((rule) => rule.startsWith("balloon")));

  await using copy = await vm.fork();
  await d.queue(DEFLATE).request(words(PAGE));
  assert.deepEqual([controlsOf(vm).size, controlsOf(copy).size, controlsOf(copy).target], [
    8192,
    12288,
    12288,
  ]);
  assert.deepEqual([summariesOf(vm, "balloon0", INFLATE), rulesOf(vm)], [
    ["inflate by 3 pages"],
    [],
  ]);
  await refuses(() => controlsOf(vm).resize("1G"), /from 0 to 64M/);
});

Deno.test("without FFI the guest sees the same", { permissions: { read: true } }, async () => {
  await using vm = await bare(balloon({ target: "4K" }));
  vm.memory.writeInt(PAGE * 4096, 4, 7);
  await virtioDriver(vm, "balloon0").queue(INFLATE).request(words(PAGE));
  assert.deepEqual([vm.memory.readInt(PAGE * 4096, 4), controlsOf(vm).size], [0, 4096]);
});

Deno.test("statistics are fresh, and each rule can be tripped", async () => {
  await using vm = await bare(balloon());
  const d = virtioDriver(vm, "balloon0", { features: ["STATS_VQ"] });
  let offered = d.queue(STATISTICS).request(statistic(MEM_FREE, 1));
  const answer = async (...entries: Uint8Array[]) => {
    const asked = controlsOf(vm).statistics(PATIENCE);
    await offered;
    offered = d.queue(STATISTICS).request(concat(entries));
    return await asked;
  };
  assert.deepEqual(
    await answer(statistic(MEM_TOTAL, 2 ** 33), statistic(99, 1), statistic(MEM_FREE, 2)),
    { total: 2 ** 33, free: 2 },
  );
  assert.deepEqual(rulesOf(vm), ["balloon-tell-host"]);
  await answer(statistic(MEM_FREE, 3), new Uint8Array(6));
  d.queue(STATISTICS).request(statistic(MEM_FREE, 4)).catch(() => {});
  await offered;
  await d.queue(INFLATE).request(words(PAGE, PAGE, 0xfffff), new Uint8Array(1));
  await d.queue(DEFLATE).request(words(PAGE + 1));

  const telling = virtioDriver(vm, "balloon0", { features: ["MUST_TELL_HOST", "STATS_VQ"] });
  assert.ok(stallsOf(vm, "balloon0").includes("balloon-stats-missing"));
  const before = rulesOf(vm);
  vm.memory.writeInt(PAGE * 4096, 1, 7);
  controlsOf(vm).resize("4K");
  await telling.queue(INFLATE).request(words(PAGE, PAGE + 1));
  await telling.queue(DEFLATE).request(words(PAGE));
  assert.deepEqual(rulesOf(vm), before);
  vm.memory.writeInt((PAGE + 2) * 4096 - 1, 1, 7);
  await telling.queue(DEFLATE).request(words(PAGE + 1));
  assert.deepEqual(new Set(rulesOf(vm)), new Set(Object.keys(BALLOON_RULES)));
});
