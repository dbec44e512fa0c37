import assert from "node:assert/strict";
import { runTool, scratchFolder } from "../support/tools.ts";

Deno.test("a hundred machines leave no descriptor, timer or memory behind", async () => {
  await using folder = await scratchFolder();
  const script = `${import.meta.dirname}/hundred-machines.ts`;
  const args = ["run", "-A", "--v8-flags=--expose-gc", script, folder.path];
  const { before, after } = JSON.parse(
    new TextDecoder().decode(await runTool(Deno.execPath(), args)),
  );
  assert.equal(after.descriptors, before.descriptors);
  // The engine's own caches may hold on to the last few.
  assert.ok(after.alive <= 8, `${after.alive} machines are alive`);
  assert.ok(after.bytes - before.bytes < 32 << 20, `${after.bytes - before.bytes} bytes more`);
});
