import assert from "node:assert/strict";
import { APT } from "../linux/shell.ts";
import { scratchFolder, testWith } from "../support/tools.ts";
import { converse, ringside, spawn } from "./cli.ts";

testWith(APT, "exec at the prompt, and --exec from the snapshot that it saves", async () => {
  await using folder = await scratchFolder();
  const file = `${folder.path}/linux.snap`;
  await converse(["--linux"], [
    ["exec echo out; echo err >&2; exit 3", /^out\nerr\n\[status 3\]$/],
    ["idt", /\n0x0e +interrupt +0 +\w+ <asm_exc_page_fault>\n[^]*\n0x80 +interrupt +3 /],
    ["gdt", /\n14 +0x73 +code +3 +0x00000000 +0xffffffff\n[^]*\n16 +0x80 +system +0 +0xff/],
    [`save "${file}"`, /^wrote /],
    ["break __ia32_sys_sync\nexec sync", /\npaused at 0x\w+ <\w+_sys_sync>/],
  ]);
  const run = (command) => ["run", "--restore", file, "--exec", command];

  const bytes = Uint8Array.from({ length: 100_000 }, (_, index) => index % 251);
  const child = spawn(run("cat; printf err >&2; exit 7"));
  const [{ code, stdout, stderr }] = await Promise.all([
    child.output(),
    new Blob([bytes]).stream().pipeTo(child.stdin),
  ]);
  assert.deepEqual([code, new TextDecoder().decode(stderr)], [7, "err"]);
  assert.ok(stdout.toHex() === bytes.toHex());

  assert.deepEqual(await ringside(run("poweroff -f")), { code: 0, stdout: "", stderr: "" });
  const crashed = await ringside(run("echo c >/proc/sysrq-trigger"));
  assert.equal(crashed.code, 70);
  assert.match(crashed.stderr, /^ringside: the guest crashed: Kernel panic/);
});
