import assert from "node:assert/strict";
import { closeSync, openSync } from "node:fs";
import { open } from "node:fs/promises";
import { QuickWriter } from "../../../devices/blk/quick-writer.ts";
import { libc } from "../../../devices/host/libc.ts";
import { runTool, scratchFolder } from "../../support/tools.ts";
import { noise } from "../bare.ts";
import { image } from "./requests.ts";

const options = { ignore: !libc().aio_write };

Deno.test("a quick write lands in its place, or says that it failed", options, async () => {
  await using file = await image(new Uint8Array(0));
  for (const [mode, seed, works] of [["r+", 1, true], ["r", 2, false]] as const) {
    const descriptor = openSync(file.path, mode);
    const writer = new QuickWriter(libc(), descriptor);
    assert.equal(await writer.write(5, noise(9, seed).subarray(1)), works);
    closeSync(descriptor);
    assert.deepEqual((await Deno.readFile(file.path)).slice(5), noise(9).slice(1));
  }
});

Deno.test("a write that the host holds up does not hold this thread", options, async () => {
  await using folder = await scratchFolder();
  await runTool("mkfifo", [`${folder.path}/pipe`]);
  await using pipe = await open(`${folder.path}/pipe`, "r+");
  const writer = new QuickWriter(libc(), pipe.fd);
  const bytes = noise(2 ** 21);
  const written = writer.write(0, bytes);
  assert.ok(written instanceof Promise);
  await undefined;
  assert.equal(writer.write(0, bytes), false);
  const read = new Uint8Array(bytes.length);
  for (let done = 0; done < read.length;) done += (await pipe.read(read, done)).bytesRead;
  assert.deepEqual([await written, read], [true, bytes]);
});
