import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { blk } from "../../../devices/blk/blk.ts";
import { concat } from "../../../runtime/bytes.ts";
import { bare, noise, refuses, utf8 } from "../bare.ts";
import { diskDriver, image, IO_ERROR, OK } from "./requests.ts";

const BASE = noise(2048);
const CHANGE = noise(512, 2);
const CHANGED = concat([BASE.subarray(0, 512), CHANGE, BASE.subarray(1024)]);

/** Made from the documentation alone. Every release has to open this. */
function versionOne(version = 1) {
  const sha256 = (bytes: Uint8Array) => createHash("sha256").update(bytes).digest();
  const file = new Uint8Array(4096 + 4096 + 1024);
  file.set(utf8("Ringside overlay"));
  file.set([version, 0, 0, 0, 0, 0, 0, 0, 0, 8], 16);
  file.set(sha256(sha256(BASE)), 32);
  file[4096] = 0b10;
  file.set(CHANGE, 8192 + 512);
  return file;
}

Deno.test("an overlay file is written and read as documented, and spares the image", async () => {
  await using file = await image(BASE);
  const options = { path: file.path, overlay: `${file.path}.overlay` };
  // The stamp, at 64, is the host's own.
  const stored = async () => (await Deno.readFile(options.overlay)).fill(0, 64, 512);
  {
    await using vm = await bare(blk(options));
    const d = diskDriver(vm);
    assert.deepEqual([await d.write(1, CHANGE), await d.flush()], [OK, OK]);
    assert.deepEqual(await stored(), versionOne());
    await refuses(() => bare(blk(options)), /overlay.*another writer/);
    await d.write(3, CHANGE);
  }
  assert.equal((await stored())[4096], 0b1010);
  assert.deepEqual(await Deno.readFile(file.path), BASE);

  await Deno.writeFile(options.overlay, versionOne());
  await using vm = await bare(blk({ ...options, readOnly: true }));
  assert.deepEqual(await diskDriver(vm).read(0, 2048), CHANGED);
});

Deno.test("an overlay that does not fit is refused with the reason", async () => {
  await using file = await image(BASE);
  const overlay = `${file.path}.overlay`;
  const open = () => bare(blk({ path: file.path, overlay }));
  await Deno.writeFile(overlay, versionOne(2));
  await refuses(open, /of version 2; this release reads 1/);
  await Deno.writeFile(overlay, BASE);
  await refuses(open, /is not an overlay/);
  await Deno.writeFile(overlay, versionOne());
  await refuses(() => bare(blk({ path: overlay })), /give it as overlay/);
  await refuses(() => bare(blk({ path: file.path, overlay: file.path })), /the disk image itself/);
  await Deno.writeFile(file.path, CHANGED);
  await refuses(open, /made for other content/);
});

Deno.test("an overlay never shows a later change to its image", async () => {
  await using file = await image(BASE);
  await using follower = await bare(blk({ path: file.path, overlay: true }));
  const d = diskDriver(follower);
  {
    await using writer = await bare(blk({ path: file.path }));
    assert.equal(await diskDriver(writer).write(1, CHANGE), OK);
    assert.deepEqual(await d.read(0, 2048), BASE);
  }
  assert.deepEqual([await d.read(0, 2048), await Deno.readFile(file.path)], [BASE, CHANGED]);
  await Deno.writeFile(file.path, noise(4096, 3));
  assert.equal(await d.read(0, 512), IO_ERROR);
});
