import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { Archive } from "../../guests/archive.ts";
import { blk, linuxGuest, Vm } from "../../mod.ts";
import { concat } from "../../runtime/bytes.ts";
import { ringside } from "../repl/cli.ts";
import { runTool, scratchFolder, testWith } from "../support/tools.ts";
import { APT, PATIENCE } from "./shell.ts";

/** It loads no driver, takes its time, clears its umask, and moves to another root. */
const INIT = `#!/bin/busybox sh
  /bin/busybox mount -t proc proc /proc
  /bin/busybox --install -s
  rm /usr/sbin/ringside-agent
  mount -t tmpfs new /mnt
  sleep 2
  umask 0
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
    ...["--append", `${guest.cmdline} rdinit=/my-init root=new word=kept`],
    ...["--exec", "cat /ready; pwd; umask; echo err >&2; exit 3"],
  ]);
  assert.deepEqual(result, { code: 3, stdout: "1 kept\n/\n0022\n", stderr: "err\n" });
});

/**
 * Debian's kernel has its disk drivers as modules. This loads them, and then starts the agent again
 * as a kernel with them built in would have: as process 1, in an initrd without an init.
 */
const LOAD_DRIVERS = `#!/bin/busybox sh
  /bin/busybox mount -t proc proc /proc
  /bin/busybox --install -s
  kill -KILL -1
  modprobe -a virtio_pci virtio_blk virtio_console crc32c_generic ext4
  rm /init
  exec /.ringside/agent`;

testWith([...APT, "cpio", "mke2fs"], "the agent mounts a root disk and runs its init", async () => {
  await using folder = await scratchFolder();
  const guest = await linuxGuest();
  const [files, path] = [`${folder.path}/files`, `${folder.path}/disk.img`];
  await Deno.mkdir(files);
  await runTool("cpio", ["-id", "-D", files, "-F", guest.initrd, "usr/bin/busybox", "dev", "proc"]);
  const script = "#!/usr/bin/busybox sh\nbusybox mount -t proc proc /proc; echo $$ > /ready; read";
  await Deno.writeTextFile(`${files}/my-init`, script, { mode: 0o755 });
  await runTool("/usr/sbin/mke2fs", ["-q", "-t", "ext4", "-d", files, path, "8M"]);
  const own = new Archive();
  own.addFile("init", LOAD_DRIVERS, 0o755);
  await using vm = await Vm.create({
    ...guest,
    initrd: concat([await Deno.readFile(guest.initrd), ...own.toCpio()]),
    cmdline: `${guest.cmdline} root=/dev/vda rw rootflags=commit=77 init=/my-init`,
    modules: [blk({ path })],
  });
  const { stdout } = await vm.exec(["busybox", "cat", "/ready", "/proc/mounts"], PATIENCE);
  assert.match(stdout, /^1\n\/dev\/vda \/ ext4 rw,.*commit=77.*\ndevtmpfs \/dev /);
});
