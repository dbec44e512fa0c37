import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { Archive } from "../../guests/archive.ts";
import { linuxGuest } from "../../mod.ts";
import { concat } from "../../runtime/bytes.ts";
import { ringside } from "../repl/cli.ts";
import { scratchFolder, testWith } from "../support/tools.ts";
import { APT } from "./shell.ts";

/** It loads no driver, takes its time, and moves to another root. */
const INIT = `#!/bin/busybox sh
  /bin/busybox mount -t proc proc /proc
  /bin/busybox --install -s
  rm /usr/sbin/ringside-agent
  mount -t tmpfs new /mnt
  sleep 1
  cp -a /usr /bin /lib /mnt
  mkdir /mnt/dev /mnt/proc
  mount -t devtmpfs dev /mnt/dev
  exec switch_root /mnt /bin/sh -c 'mount -t proc proc /proc; echo $$ $word > /ready; exec sh'`;

testWith(APT, "--exec works in an initrd that knows nothing of the agent", async () => {
  await using folder = await scratchFolder();
  const guest = await linuxGuest();
  const own = new Archive();
  own.addFile("my-init", INIT, 0o755);
  const initrd = `${folder.path}/initrd.gz`;
  const content = concat([await Deno.readFile(guest.initrd), ...own.toCpio()]);
  await Deno.writeFile(initrd, gzipSync(content, { level: 1 }));
  const result = await ringside([
    ...["run", guest.kernel, "--initrd", initrd],
    ...["--append", `${guest.cmdline} rdinit=/my-init word=kept`],
    ...["--exec", "cat /ready; pwd; echo err >&2; exit 3"],
  ]);
  assert.deepEqual(result, { code: 3, stdout: "1 kept\n/\n", stderr: "err\n" });
});
