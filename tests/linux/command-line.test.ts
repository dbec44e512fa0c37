import assert from "node:assert/strict";
import { ringside } from "../repl/cli.ts";
import { runTool, scratchFolder, testWith } from "../support/tools.ts";
import { APT } from "./shell.ts";

testWith(
  [...APT, "mke2fs", "e2fsck", "debugfs"],
  "run --linux takes commands typed ahead, and poweroff leaves the disk clean with status 0",
  async () => {
    await using folder = await scratchFolder();
    const image = `${folder.path}/disk.img`;
    await runTool("/sbin/mke2fs", ["-q", "-t", "ext4", image, "8M"]);
    const { code, stdout } = await ringside(
      ["run", "--linux", "--append", "word=kept", "--device", `blk,path=${image}`],
      "mount /dev/vda /mnt\ncd /mnt\ncat /proc/cmdline > file\npoweroff\n",
    );
    assert.equal(code, 0, stdout);
    assert.match(stdout, /reboot: Power down/);
    const debugfs = async (request: string) =>
      new TextDecoder().decode(await runTool("/sbin/debugfs", ["-R", request, image]));
    assert.match(await debugfs("cat file"), /^console=ttyS0 .* word=kept\n$/);
    assert.doesNotMatch(await debugfs("features"), /needs_recovery/);
    await runTool("/sbin/e2fsck", ["-fn", image]);
  },
);
