/** The file: damaged, forged, interrupted and old. */

import { decode, encode } from "cborg/extended";
import assert from "node:assert/strict";
import { setImmediate } from "node:timers/promises";
import { blk, rng, Vm } from "../../../../mod.ts";
import { concat } from "../../../../runtime/bytes.ts";
import { FrameWriter } from "../../../../runtime/debug/snapshot/frames.ts";
import { openFrames } from "../../../../runtime/debug/snapshot/snapshot.ts";
import { scratchFolder, testWith } from "../../../support/tools.ts";
import { busyGuest } from "../replay/busy-guest.ts";

const PATIENT = { timeout: 120_000 };
const MOD = new URL("../../../../mod.ts", import.meta.url);

async function snapshotOf(vm) {
  await using folder = await scratchFolder();
  await vm.save(`${folder.path}/snap`);
  return await Deno.readFile(`${folder.path}/snap`);
}

/** The same snapshot with a change, and with checksums that are right. */
async function forge(bytes, change) {
  const [reader, writer] = [await openFrames(bytes, "snapshot"), new FrameWriter("snapshot")];
  const manifest = decode(reader.next().unpack());
  change(manifest);
  const chunks = [writer.header, writer.frame(encode(manifest))];
  while (!reader.isAtEnd) chunks.push(writer.frame(reader.next().unpack()));
  return concat(chunks);
}

function refusal(message) {
  return { name: "InputError", message };
}

Deno.test("a damaged, foreign or newer file is refused with the reason", async () => {
  await using vm = await Vm.create({ memory: "1M" });
  const bytes = await snapshotOf(vm);
  for (let at = 0; at < bytes.length; at += at < 40 ? 1 : 97) {
    const flipped = bytes.with(at, bytes[at] ^ 1);
    await assert.rejects(Vm.restore(flipped), refusal(/damaged|not a Ringside|newer/));
    await assert.rejects(Vm.restore(bytes.slice(0, at)), refusal(/truncated|not a Ringside|empty/));
  }
  await assert.rejects(Vm.restore(bytes.with(12, 2)), refusal(/version 2, newer than .* 1/));
  await assert.rejects(Vm.restore(concat([bytes, bytes])), refusal(/goes on after its last page/));
  await assert.rejects(Vm.restore("/no/such/file"), refusal(/does not exist/));
  await assert.rejects(Vm.replay(bytes), refusal(/is a snapshot; restore it instead/));
  await assert.rejects(Vm.restore(bytes, { kernel: "k" }), refusal(/unknown option "kernel"/));
});

Deno.test("a forged plan loads no code, writes no file and sizes nothing", async () => {
  await using folder = await scratchFolder();
  const [image, overlay] = [`${folder.path}/image`, `${folder.path}/overlay`];
  await Deno.writeFile(image, new Uint8Array(512));
  await using vm = await Vm.create({ memory: "1M", modules: [blk({ size: 512 })] });
  const bytes = await snapshotOf(vm);
  const withRecipe = (recipe) => ({ plan }) => plan.modules[0].recipe = recipe;
  for (
    const change of [
      withRecipe({ factory: "constructor", options: {} }),
      withRecipe({ factory: MOD.href, options: {} }),
      withRecipe({ factory: "blk", options: { path: image, overlay } }),
      ({ plan }) => plan.memory = 2 ** 40,
      ({ plan }) => plan.memory *= 2,
      ({ plan }) => plan.board = "other",
      ({ state }) => state.time = -1,
      ({ state }) => state.modules[0].state = Uint8Array.of(0xff),
    ]
  ) await assert.rejects(Vm.restore(await forge(bytes, change)), refusal(/^.+$/), String(change));
  assert.deepEqual([...Deno.readDirSync(folder.path)].map(({ name }) => name), ["image"]);
});

testWith(["gcc"], "any forged value in a module's state is refused, or does no harm", async () => {
  await using vm = await Vm.create({ ...await busyGuest(), clock: "virtual", modules: [rng()] });
  await vm.step(20_000, PATIENT);
  const bytes = await snapshotOf(vm);
  const VALUES = [0, 1, -1, 0.5, 255, 2 ** 32 - 1, 2 ** 53 - 1, Infinity, NaN, "x", undefined, []];
  let seed = 1;
  const pick = (choices) => choices[(seed = seed * 48271 % 0x7fffffff) % choices.length];
  const spoil = (value) => {
    const keys = Object(value) === value && !ArrayBuffer.isView(value) ? Object.keys(value) : [];
    if (keys.length === 0) return pick(VALUES);
    const key = pick(keys);
    return Object.assign(value, { [key]: spoil(value[key]) });
  };
  let refused = 0;
  const rounds = 60;
  for (let round = 0; round < rounds; round++) {
    const forged = await forge(bytes, ({ state }) => {
      const module = pick(state.modules);
      module.state = encode(spoil(decode(module.state)));
    });
    await using copy = await Vm.restore(forged).catch((error) => {
      assert.match(`${error.name}: ${error.message}`, /^InputError: the module ".*" cannot be/);
      refused++;
    });
    if (!copy) continue;
    copy.clock.timer(() => copy.pause()).set(copy.clock.now() + 1e4);
    await copy.run(PATIENT);
    assert.equal(copy.exit?.cause, undefined);
  }
  assert.ok(refused > rounds / 4 && refused < rounds);
});

Deno.test("a process that is killed while it saves leaves the earlier file whole", async () => {
  await using folder = await scratchFolder();
  const file = `${folder.path}/snap`;
  await using vm = await Vm.create({ memory: "1M" });
  vm.regs.eax = 1;
  await vm.save(file);
  // It dies by its own hand, once a few frames are written.
  const script = `
    import { Vm } from "${MOD}";
    const vm = await Vm.create({ memory: "16M" });
    vm.memory.write(0, new Uint8Array(16 << 20).fill(1));
    const { writeSync } = Deno.FsFile.prototype;
    let writes = 0;
    Deno.FsFile.prototype.writeSync = function (bytes) {
      if (++writes === 5) Deno.kill(Deno.pid, "SIGKILL");
      return writeSync.call(this, bytes);
    };
    await vm.save(Deno.args[0]);`;
  const { signal } = await new Deno.Command(Deno.execPath(), {
    args: ["eval", script, file],
    cwd: new URL(".", MOD),
  }).output();
  assert.equal(signal, "SIGKILL");
  await using copy = await Vm.restore(file);
  assert.deepEqual([copy.memory.size, copy.regs.eax], [1 << 20, 1]);
});

Deno.test("pages come back in their places, however they fall among frames and gaps", async () => {
  const [PAGE, PAGES] = [4096, 2048];
  await using vm = await Vm.create({ memory: PAGES * PAGE });
  const isUsed = (page) => page < 700 || page >= PAGES - 3 || page % 5 > 2;
  for (let page = 0; page < PAGES; page++) {
    if (isUsed(page)) vm.memory.writeInt((page + 1) * PAGE - 4, 4, page + 1);
  }
  await using restored = await Vm.restore(await snapshotOf(vm));
  const [before, after] = [vm, restored].map(({ memory }) => memory.read(0, PAGES * PAGE));
  assert.equal(after.findIndex((byte, at) => byte !== before[at]), -1);
});

Deno.test("of two saves to one path the later stays, though the earlier takes longer", async () => {
  await using folder = await scratchFolder();
  const file = `file://${folder.path}/snap`;
  await using vm = await Vm.create({ memory: "32M" });
  vm.memory.write(0, new Uint8Array(32 << 20).fill(1));
  const earlier = vm.save(file);
  await setImmediate();
  vm.memory.write(0, new Uint8Array(32 << 20));
  await Promise.all([earlier, vm.save(file)]);
  await using copy = await Vm.restore(file);
  assert.equal(copy.memory.readInt(0, 1), 0);
});
