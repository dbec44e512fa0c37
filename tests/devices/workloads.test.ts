/** Debian's own drivers put real data through the disk, the console, the balloon and the folder. */

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Vm } from "../../compose.ts";
import { balloon, type BalloonControls } from "../../devices/balloon/balloon.ts";
import { blk } from "../../devices/blk/blk.ts";
import type { BlkControls } from "../../devices/blk/disk.ts";
import { virtioConsole } from "../../devices/console/console.ts";
import type { ConsoleControls } from "../../devices/console/types.ts";
import { rng } from "../../devices/rng/rng.ts";
import { virtiofs } from "../../devices/virtiofs/virtiofs.ts";
import { linuxGuest } from "../../guests/linux.ts";
import type { Machine } from "../../runtime/machine.ts";
import { APT, boot, PATIENCE } from "../linux/shell.ts";
import { runTool, scratchFolder, testWith } from "../support/tools.ts";
import { noise, stallsOf, textOf, utf8 } from "./bare.ts";

const MIB = 2 ** 20;
const SOURCE = fileURLToPath(new URL("../../runtime", import.meta.url));

/** These live in sbin, which a user's PATH may lack. */
const e2fsprogs = (...command: string[]) =>
  runTool("sh", ["-c", 'PATH=$PATH:/usr/sbin:/sbin exec "$@"', "sh", ...command]);
const errorsOf = (vm: Machine) => vm.findings.filter(({ severity }) => severity === "error");
const waitUntil = (condition: string) => `until ${condition}; do sleep 0.05; done 2>/dev/null`;
/** Sets $port to the device file of a named port. */
const findPort = (name: string) =>
  `${waitUntil(`port=$(grep -lx ${name} /sys/class/virtio-ports/*/name)`)}; ` +
  "port=/dev/$(basename ${port%/name})";

testWith([...APT, "mke2fs", "e2fsck", "debugfs"], "Linux uses each device", async (test) => {
  await using scratch = await scratchFolder();
  const [image, shared] = [`${scratch.path}/ext4.img`, `${scratch.path}/shared`];
  await e2fsprogs("mke2fs", "-q", "-t", "ext4", image, "64M");
  await Deno.mkdir(shared);
  const source = `${scratch.path}/source`;
  await runTool("cp", ["-a", SOURCE, source]);
  const folders = [
    virtiofs({ path: source, tag: "source", readOnly: true }),
    virtiofs({ path: shared, tag: "shared" }),
  ];
  const guest = await linuxGuest();
  await using vm = await Vm.create({
    ...guest,
    cmdline: `${guest.cmdline} console=hvc0`,
    modules: [
      virtioConsole({ ports: ["data"], columns: 500, rows: 30 }),
      blk({ path: image, queues: 2 }),
      rng(),
      balloon(),
      ...folders,
    ],
  });
  vm.console.write("early=whole\n");
  const shell = await boot(vm);
  const ports = vm.device<ConsoleControls>("console0");

  await test.step("hvc0 is the console, and follows a resize", async () => {
    assert.equal(await shell("echo $early; tty; stty size"), "whole\n/dev/hvc0\n30 500");
    ports.port(0).resize(600, 40);
    assert.equal(await shell(`${waitUntil("stty size | grep 600")}`), "40 600");
  });

  await test.step("rng", async () => {
    assert.equal(await shell("head -c 4096 /dev/hwrng | gzip | wc -c | cut -c1-2"), "41");
  });

  await test.step("a source tree is copied through virtiofs", async () => {
    await shell("mkdir /source /shared; mount -t virtiofs source /source");
    assert.equal(await shell("mount -t virtiofs shared /shared; cp -a /source /shared/copy"), "");
    await runTool("diff", ["-r", source, `${shared}/copy`]);
    const listing = async (folder: string) =>
      textOf(await runTool("find", [folder, "-printf", "%P %m %Ts\\n"])).split("\n").sort();
    assert.deepEqual(await listing(`${shared}/copy`), await listing(source));
    assert.match(await shell("touch /source/new"), /Read-only file system/);

    const script = "cd /shared; mkdir d; echo 1 >d/a; ln d/a hard; ln -s e/a soft; mv d e; " +
      "echo 2 >>hard; cat soft; exec 3<>gone; rm gone; echo 3 >&3; stat -Lc %s /proc/$$/fd/3; " +
      "exec 3>&-; rmdir e; truncate -s 2 hard; sync hard; rm -r copy; ls -a | xargs; cd";
    assert.equal(
      await shell(script),
      "1\n2\n2\nrmdir: 'e': Directory not empty\n. .. e hard soft",
    );
    assert.equal(await Deno.readTextFile(`${shared}/soft`), "1\n");
  });

  await test.step("ext4 passes e2fsck after writes, discards and a resize", async () => {
    const fill = "mount /dev/vda /mnt && cp -a /source /mnt && head -c 9000000 /dev/zero >/mnt/big";
    assert.equal(await shell(`${fill} && sync && rm /mnt/big && sync && fstrim /mnt`), "");
    await vm.device<BlkControls>("blk0").resize("80M");
    await shell(`${waitUntil("grep -x 163840 /sys/block/vda/size")}; umount /mnt`);
    assert.notEqual(await shell("awk '{ print $14 }' /sys/block/vda/stat"), "0");
    await e2fsprogs("e2fsck", "-fn", image);
    await e2fsprogs("debugfs", "-R", `rdump source "${shared}"`, image);
    await runTool("diff", ["-r", source, `${shared}/source`]);
  });

  await test.step("64 MiB go each way through a named port, to a slow reader", async () => {
    const port = ports.port("data");
    const piece = noise(MIB);
    const [sent, received] = [createHash("md5"), createHash("md5")];
    const sending = ReadableStream.from((function* () {
      for (let count = 0; count < 64; count++) {
        const bytes = piece.with(count, count);
        sent.update(bytes);
        yield bytes;
      }
    })()).pipeTo(port.writable);
    await shell(`${findPort("data")}; (sleep 0.5; cat >/tmp/data) <$port`);
    await sending;

    const writing = shell("cat /tmp/data >$port; rm /tmp/data");
    while (!stallsOf(vm, "console0").includes("console-reader-slow")) await setTimeout(10);
    let length = 0;
    for await (const bytes of port.readable) {
      received.update(bytes);
      if ((length += bytes.length) >= 64 * MIB) break;
      if (length % MIB < bytes.length) await setTimeout(10);
    }
    await writing;
    assert.equal(received.digest("hex"), sent.digest("hex"));
  });

  await test.step("a port is plugged in and out", async () => {
    for (const word of ["first", "second"]) {
      const port = await ports.addPort({ name: word, input: ReadableStream.from([utf8(word)]) });
      assert.equal(await shell(`${findPort(word)}; cat $port`), word);
      await port.remove();
      await shell(waitUntil("[ ! -e $port ]"));
    }
  });

  await test.step("the balloon inflates, reports and deflates", async () => {
    const device = vm.device<BalloonControls>("balloon0");
    const before = await device.statistics(PATIENCE);
    device.resize("64M");
    await device.settled(PATIENCE);
    const after = await device.statistics(PATIENCE);
    assert.ok(before.available! - after.available! > 48 * MIB, JSON.stringify([before, after]));
    device.resize("8M");
    await device.settled(PATIENCE);
  });

  await test.step("a fork goes on with its open files, its disk and its balloon", async () => {
    await shell("echo kept >/shared/kept; exec 3</shared/kept");
    await using copy = await vm.fork();
    copy.console.write("cat <&3; mount /dev/vda /mnt && ls /mnt/source/vm.ts\n");
    copy.resume();
    await copy.console.expect(/kept\s+\S*\/mnt\/source\/vm.ts\S*\s+guest#/, PATIENCE);
    const device = copy.device<BalloonControls>("balloon0");
    assert.ok((await device.statistics(PATIENCE)).free! > 0);
    device.resize(0);
    await device.settled(PATIENCE);
    assert.deepEqual(errorsOf(copy), []);
  });

  assert.equal(await shell("exec 3<&-; umount /shared /source"), "");
  assert.deepEqual(errorsOf(vm), []);
});
