import assert from "node:assert/strict";
import { runTool, testWith } from "../support/tools.ts";
import { APT, PATIENCE } from "./shell.ts";

async function example(command, name) {
  const args = [command, "-A", "--no-check", `${import.meta.dirname}/../../examples/${name}`];
  return new TextDecoder().decode(await runTool(Deno.execPath(), args, PATIENCE));
}

testWith(APT, "the example of a kernel test passes", async () => {
  assert.match(await example("test", "kernel.test.ts"), /1 passed/);
});

testWith(APT, "the example of a failing disk gets errors from ext4", async () => {
  assert.match(
    await example("run", "failing-disk.ts"),
    /sound disk: .*code: .*0[^]*failing disk:[^]*Input\/output error[^]*EXT4-fs/,
  );
});

testWith(APT, "the example of a lossy link loses pings, and no byte of TCP", async () => {
  assert.match(
    await example("run", "lossy-link.ts"),
    / [1-9]\d?% packet loss\n.* 18000 bytes came intact/,
  );
});
