import assert from "node:assert/strict";
import { Vm } from "../../../compose.ts";
import { blk } from "../../../devices/blk/blk.ts";
import type { BlkControls } from "../../../devices/blk/disk.ts";
import { demoGuest } from "../../../guests/demo.ts";
import { bare, noise, refuses } from "../bare.ts";
import { diskDriver, header, image, segment, WRITE_ZEROES } from "./requests.ts";

const SIZE = 8192;

Deno.test("each kind of disk comes back as it was, and writes nothing on the host", async () => {
  await using file = await image(noise(SIZE));
  const { path } = file;
  const snapshot = `${path}.snap`;
  const overlays = [{ path, overlay: true }, { path, overlay: `${path}.overlay` }];
  for (const options of [{ size: SIZE }, { data: noise(SIZE) }, ...overlays, { path }]) {
    await using vm = await bare(blk(options));
    const d = diskDriver(vm);
    await d.write(1, noise(1024, 2));
    await d.status(header(WRITE_ZEROES), segment(5, 2));
    if (!("data" in options)) await vm.device<BlkControls>("blk0").resize(2 * SIZE);
    const { size } = vm.device<BlkControls>("blk0");
    const content = await d.read(0, size);
    await vm.save(snapshot);

    await using restored = await Vm.restore(snapshot);
    await using forked = await vm.fork();
    await d.write(0, noise(SIZE, 3));
    for (const copy of [restored, forked]) {
      const other = diskDriver(copy);
      assert.deepEqual(await other.read(0, size), content, Object.keys(options).join());
      await other.write(0, noise(512, 4));
      assert.deepEqual(await other.read(0, 512), noise(512, 4));
    }
    assert.deepEqual(await d.read(0, SIZE), noise(SIZE, 3));
  }
});

Deno.test("a snapshot refuses an image that has changed, and no other", async () => {
  await using file = await image(noise(SIZE));
  const snapshot = `${file.path}.snap`;
  {
    await using vm = await bare(blk({ path: file.path }));
    await vm.save(snapshot);
  }
  const { atime, mtime } = await Deno.stat(file.path);
  await Deno.writeFile(file.path, noise(SIZE).with(5000, 0));
  await Deno.utime(file.path, atime!, mtime!);
  await refuses(() => Vm.restore(snapshot), /my disk.img" has changed since the snapshot/);

  await Deno.writeFile(file.path, noise(SIZE));
  await using vm = await Vm.restore(snapshot, { modules: [blk({ path: file.path })] });
  await diskDriver(vm).write(0, noise(SIZE, 2));
  assert.deepEqual(await Deno.readFile(file.path), noise(SIZE, 2));
});

Deno.test("an overlay's changes are never restored into its image", async () => {
  await using file = await image(noise(SIZE));
  await using vm = await bare(blk({ path: file.path, overlay: true }));
  await diskDriver(vm).write(0, noise(512, 2));
  await vm.save(`${file.path}.snap`);
  const modules = [blk({ path: file.path })];
  await refuses(() => Vm.restore(`${file.path}.snap`, { modules }), /overlay: true/);
});

Deno.test("a script's storage is checked too", async () => {
  await using file = await image(noise(1));
  let fill = 1;
  const read = (_: number, bytes: Uint8Array) => void bytes.fill(fill);
  const modules = [blk({ storage: { size: SIZE, read } })];
  await using vm = await bare(...modules);
  await vm.save(file.path);
  await using same = await Vm.restore(file.path, { modules });
  assert.deepEqual(await diskDriver(same).read(0, 512), new Uint8Array(512).fill(1));
  fill = 2;
  await refuses(() => Vm.restore(file.path, { modules }), /storage of blk0 has changed/);
});

Deno.test("a fork, and a fork of that, are made while the original writes its image", async () => {
  const patience = { timeout: 120_000 };
  await using file = await image(new Uint8Array(1024 * SIZE));
  await using vm = await Vm.create({ ...demoGuest(), modules: [blk({ path: file.path })] });
  vm.console.write(Array.from({ length: 9000 }, (_, count) => `write 1 ${count}\n`).join(""));
  vm.resume();
  await vm.console.expect("written", patience);
  await using child = await vm.fork();
  await vm.console.expect("write 1 20\r\n", patience);
  await using grandchild = await child.fork();
  assert.equal(vm.state, "running");
  await vm.pause();
  assert.equal(grandchild.instructions, child.instructions);
  grandchild.resume();
  await grandchild.console.expect("written", patience);
});

Deno.test("an overlay file may be passed again, and may grow under a fork", async () => {
  await using file = await image(noise(SIZE));
  const { path } = file;
  const [overlay, snapshot] = [`${path}.overlay`, `${path}.snap`];
  {
    await using vm = await bare(blk({ path, overlay }));
    await vm.save(snapshot);
  }
  // By then the image is old enough for the overlay to note its times.
  const { now } = Date;
  using _ = { [Symbol.dispose]: () => void (Date.now = now) };
  Date.now = () => now() + 10_000;
  await using vm = await Vm.restore(snapshot, { modules: [blk({ path, overlay })] });
  Date.now = now;
  await using child = await vm.fork();
  await diskDriver(vm).write(0, noise(SIZE, 2));
  assert.notEqual(Deno.readFileSync(overlay)[64], 0);
  await using grandchild = await child.fork();
  assert.deepEqual(await diskDriver(grandchild).read(0, SIZE), noise(SIZE));
});

Deno.test("a machine whose image has changed under its overlay cannot be copied", async () => {
  for (const inMemory of [true, false]) {
    await using file = await image(noise(SIZE));
    const { path } = file;
    await using vm = await bare(blk({ path, overlay: inMemory || `${path}.overlay` }));
    await Deno.writeFile(path, noise(2 * SIZE, 2));
    await refuses(() => vm.fork(), /has been changed under its overlay/);
  }
});
