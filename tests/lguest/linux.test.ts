/**
 * Real kernels, built with CONFIG_LGUEST_GUEST. RINGSIDE_LGUEST_KERNELS names a folder of them, with
 * an `initrd.cpio` whose init is a shell; docs/lguest.md says what they need.
 */

import assert from "node:assert/strict";
import { blk, net, Vm } from "../../mod.ts";
import { runTool, scratchFolder, testWith } from "../support/tools.ts";

const FOLDER = Deno.env.get("RINGSIDE_LGUEST_KERNELS");
const WAIT = { timeout: 120_000 };

const GUEST = { mac: "525400010203", ip: "0a000002" };
const PEER = { mac: "020000000009", ip: "0a000001" };
const ARP = "0806000108000604";

/** With 0 as its id and number, and all ones in its data, its checksums never change. */
const ECHO_DATA = "ff".repeat(1000);
const ECHO_REQUEST = `${GUEST.mac}${PEER.mac}0800` +
  `4500040400000000400162f7${PEER.ip}${GUEST.ip}0800f7ff00000000${ECHO_DATA}`;

/** A neighbour that answers ARP, and hears the reply to its ping. */
function neighbour() {
  const { promise: reply, resolve } = Promise.withResolvers();
  const handler = (frame) => {
    const hex = frame.toHex();
    if (hex.startsWith(`${ARP}0001`, 24)) {
      const addresses = PEER.mac + PEER.ip + GUEST.mac + GUEST.ip;
      return Uint8Array.fromHex(`${GUEST.mac}${PEER.mac}${ARP}0002${addresses}`);
    }
    if (hex.startsWith("0800", 24)) resolve(frame.subarray(34).toHex());
  };
  return { reply, card: net({ mac: "52:54:00:01:02:03", handler }) };
}

async function shell(vm, command) {
  vm.console.write(`${command}; echo "status=$?."\n`);
  const output = await vm.console.expect(/status=\d+\./, WAIT);
  assert.match(output, /status=0\.$/);
  return output;
}

async function exercise(kernel) {
  await using folder = await scratchFolder();
  const [files, path] = [`${folder.path}/files`, `${folder.path}/disk.img`];
  await Deno.mkdir(files);
  const content = Array.from({ length: 50_000 }, (_, line) => `${line}\n`).join("");
  await Deno.writeTextFile(`${files}/original`, content);
  await runTool("/usr/sbin/mke2fs", ["-q", "-t", "ext2", "-I", "128", "-d", files, path, "4M"]);

  const { reply, card } = neighbour();
  {
    const initrd = `${FOLDER}/initrd.cpio`;
    await using vm = await Vm.create({
      kernel,
      initrd,
      memory: "64M",
      modules: [blk({ path }), card],
    });
    assert.ok(vm.lguest, "the kernel was not taken for an lguest Guest");
    vm.resume();
    await vm.console.expect("# ", WAIT);
    await shell(vm, "mount -t sysfs none /sys && IFS=: read major minor </sys/block/vda/dev");
    await shell(vm, "mknod /dev/disk b $major $minor && mount -t ext2 /dev/disk /mnt");
    await shell(vm, "cat /mnt/original >/mnt/copy && umount /mnt && sleep 1");

    await shell(vm, "ipconfig -d 10.0.0.2:::255.0.0.0::eth0:off || ifconfig eth0 10.0.0.2");
    vm.device("net0").send(Uint8Array.fromHex(ECHO_REQUEST));
    assert.equal(await vm.until(reply, "the ping's reply", WAIT), "00".repeat(8) + ECHO_DATA);

    vm.console.write("poweroff -f || poweroff\n");
    assert.deepEqual(await vm.wait(WAIT), { reason: "poweroff", message: "Power down" });
    assert.deepEqual(vm.findings.filter(({ severity }) => severity === "error"), []);
  }
  const copy = await runTool("/usr/sbin/debugfs", ["-R", "cat copy", path]);
  assert.equal(new TextDecoder().decode(copy), content);

  await using vm = await Vm.create({ kernel, memory: "64M" });
  vm.resume();
  await vm.wait(WAIT);
  assert.match(vm.crash.message, /^CRASH: VFS: Unable to mount root fs/);
}

/** With no initrd, it is the agent that mounts the root disk. */
async function takeCommands(kernel) {
  const options = { kernel, memory: "64M", agent: true, cmdline: "root=/dev/vda init=/bin/sh" };
  if (kernel.includes("2.6.24")) return await assert.rejects(Vm.create(options), /2.6.35 or later/);
  await using folder = await scratchFolder();
  const [files, path] = [`${folder.path}/files`, `${folder.path}/disk.img`];
  await Deno.mkdir(files);
  await runTool("cpio", ["-i", "-D", files, "-F", `${FOLDER}/initrd.cpio`]);
  await runTool("/usr/sbin/mke2fs", ["-q", "-t", "ext2", "-d", files, path, "8M"]);
  await using vm = await Vm.create({ ...options, modules: [blk({ path })] });
  const { stdout } = await vm.exec("mount -t proc proc /proc; cat /proc/mounts", WAIT);
  assert.match(stdout, /^\/dev\/vda \/ ext2 ro,/m);

  await using blank = await Vm.create({ ...options, modules: [blk({ size: "1M" })] });
  await assert.rejects(blank.exec("true", WAIT), /no file system that can mount \/dev\/vda/);
}

if (FOLDER === undefined) {
  Deno.test.ignore("Linux on lguest (needs RINGSIDE_LGUEST_KERNELS)", () => {});
} else {
  const kernels = [...Deno.readDirSync(FOLDER)].filter(({ name }) => name !== "initrd.cpio");
  assert.notEqual(kernels.length, 0, `there is no kernel in ${FOLDER}`);
  for (const name of kernels.map(({ name }) => name).sort()) {
    const title = `${name} boots to a shell, uses its disk and network, and powers off`;
    testWith(["mke2fs", "debugfs"], title, () => exercise(`${FOLDER}/${name}`));
    const second = `${name} takes commands on a root disk, unless it is too old`;
    testWith(["mke2fs", "cpio"], second, () => takeCommands(`${FOLDER}/${name}`));
  }
}
