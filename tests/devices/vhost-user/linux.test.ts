/** vhost-user against Debian's QEMU, qemu-storage-daemon and virtiofsd. */

import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import {
  blk,
  linuxGuest,
  net,
  rng,
  vhostUser,
  vhostUserServer,
  virtioDevice,
  Vm,
} from "../../../mod.ts";
import { APT, boot } from "../../linux/shell.ts";
import { runTool, scratchFolder, testWith } from "../../support/tools.ts";
import { eventually } from "../net/card.ts";
import { daemon, storageDaemon } from "./daemons.ts";
import { qemuGuest } from "./guests.ts";

const MIB = 2 ** 20;
const VIRTIOFSD = "/usr/lib/qemu/virtiofsd";
const md5 = (bytes) => `${createHash("md5").update(bytes).digest("hex")}  -`;
const errorsOf = (vm) => vm.findings.filter(({ severity }) => severity === "error");

const sevens = virtioDevice({
  name: "sevens",
  id: 4,
  queues: ["requests"],
  request: (chain) => chain.write(new Uint8Array(chain.writableLength).fill(0x37)),
});

testWith([...APT, "qemu-system-i386"], "Linux under QEMU uses our devices", async () => {
  await using folder = await scratchFolder("ringside-");
  await using servers = new AsyncDisposableStack();
  const serve = async (name, device) => {
    const modules = [vhostUserServer({ socket: `${folder.path}/${name}` }), device];
    return servers.use(await Vm.create({ memory: "16M", modules }));
  };
  const source = new Uint8Array(randomBytes(2 * MIB));
  const image = `${folder.path}/image`;
  await Deno.writeFile(image, new Uint8Array(source.length));
  const machines = {
    source: await serve("source", blk({ data: source, readOnly: true, queues: 2 })),
    copy: await serve("copy", blk({ path: image })),
    left: await serve("left", net({ switch: "qemu" })),
    right: await serve("right", net({ switch: "qemu" })),
    rng: await serve("rng", rng()),
    sevens: await serve("sevens", sevens),
  };
  await using qemu = qemuGuest(await linuxGuest(), [
    ...Object.keys(machines).flatMap((id) => [
      "-chardev",
      `socket,id=${id},path=${folder.path}/${id}${id === "copy" ? ",reconnect=1" : ""}`,
    ]),
    ...["left", "right"].flatMap((id) => ["-netdev", `vhost-user,id=${id},chardev=${id}`]),
    ...[
      "vhost-user-blk-pci,chardev=source,queue-size=256,num-queues=2,packed=on",
      "vhost-user-blk-pci,chardev=copy,queue-size=256",
      "virtio-net-pci,netdev=left,romfile=,vectors=0,packed=on",
      "virtio-net-pci,netdev=right,romfile=,vectors=0,disable-modern=on",
      "vhost-user-rng-pci,chardev=rng",
      "vhost-user-rng-pci,chardev=sevens",
    ].flatMap((device) => ["-device", device]),
  ]);
  const { shell } = qemu;
  const copy = async (flags) => {
    await shell(`dd if=/dev/vda of=/dev/vdb bs=64k conv=fsync ${flags}`);
    assert.equal(md5((await Deno.readFile(image)).subarray(0, source.length)), md5(source));
  };

  for (const round of ["first boot", "reboot"]) {
    source.set(randomBytes(source.length));
    await qemu.booted();
    assert.equal(await shell("md5sum </dev/vda"), md5(source), round);
    await copy("");
    assert.equal(
      await shell("dd if=/dev/vdb bs=1M iflag=direct 2>/dev/null | md5sum"),
      md5(source),
    );

    // The second card goes into a namespace of its own, so that frames must cross our switch.
    await shell("unshare -n sleep 1d & sleep 1; ns=$!; ip link set eth1 netns $ns");
    await shell("there() { nsenter -t $ns -n $*; }; there ifconfig eth1 10.0.0.2 up");
    await shell("ifconfig eth0 10.0.0.1 up; cat /dev/vda >/tmp/file; httpd -h /tmp");
    assert.equal(await shell("there wget -q -O - http://10.0.0.1/file | md5sum"), md5(source));

    const random = async (index) => {
      await shell(`echo virtio_rng.${index} >/sys/class/misc/hw_random/rng_current`);
      return await shell("head -c 4096 /dev/hwrng | tail -c 32 | xxd -p -c 32");
    };
    assert.ok(new Set((await random(0)).match(/../g)).size > 16);
    assert.equal(await random(1), "37".repeat(32));
    if (round === "first boot") await qemu.type("reboot -f\n");
  }
  assert.equal(machines.source.device("blk0").queue(0).inspect().layout, "packed");
  assert.match(machines.left.device("net0").queue(1).inspect().used.at(-1).summary, /TCP|ICMP|ARP/);

  const disk = machines.copy.device("blk0");
  await disk.resize(4 * MIB);
  await eventually(async () => await shell("cat /sys/block/vdb/size") === "8192");
  const fault = disk.inject({ kind: "fail", match: "read 8 sectors at 2048" });
  assert.match(await shell("dd if=/dev/vdb of=/dev/null bs=4k skip=256 iflag=direct"), /error/);
  fault.clear();

  // The back end goes with a request in flight, and the next one finishes it.
  source.set(randomBytes(source.length));
  disk.inject({ kind: "drop", match: "write", skip: 3 });
  const copying = copy("iflag=direct oflag=direct");
  await eventually(() => disk.queue(0).inspect().inFlight.some(({ fault }) => fault));
  await machines.copy[Symbol.asyncDispose]();
  const successor = await serve("copy", blk({ path: image }));
  await copying;

  for (const vm of [...Object.values(machines), successor]) {
    assert.deepEqual(vm.findings.filter(({ rule }) => rule.startsWith("vhost-user")), []);
    assert.deepEqual(errorsOf(vm), []);
  }
});

// virtiofsd comes in the same package as qemu-storage-daemon.
const TOOLS = [...APT, "qemu-storage-daemon", "qemu-img", "unshare"];

testWith(TOOLS, "our Linux guest uses qemu-storage-daemon and virtiofsd", async () => {
  await using folder = await scratchFolder("ringside-");
  const [socket, raw, image, shared] = ["disk", "raw", "qcow2", "shared"]
    .map((name) => `${folder.path}/${name}`);
  const content = randomBytes(2 * MIB);
  await Deno.writeFile(raw, content);
  await runTool("qemu-img", ["convert", "-O", "qcow2", raw, image]);
  await Deno.mkdir(shared);
  await Deno.writeFile(`${shared}/file`, content.toReversed());
  await using first = await storageDaemon(socket, image, "qcow2");
  await using _files = await daemon(`${shared}.socket`, "unshare", [
    // It wants to be root, and to keep a lock in /run.
    ...["--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "-"],
    ...[VIRTIOFSD, `--socket-path=${shared}.socket`, "-o", `source=${shared},sandbox=chroot`],
  ]);
  await using vm = await Vm.create({
    ...await linuxGuest(),
    modules: [
      vhostUser({ socket, type: "blk", transport: "pci-modern" }),
      vhostUser({ socket: `${shared}.socket`, type: "virtiofs", tag: "host" }),
    ],
  });
  const shell = await boot(vm);
  const disk = vm.device("blk0");
  assert.equal(await shell("md5sum </dev/vda"), md5(content));
  assert.match(disk.queue(0).inspect().used.at(-1).summary, /^read \d+ sectors at/);

  await shell("mkdir -p /mnt; mount -t virtiofs host /mnt; cat /dev/vda >/mnt/copy");
  assert.equal(await shell("md5sum </mnt/file"), md5(content.toReversed()));
  assert.equal(md5(await Deno.readFile(`${shared}/copy`)), md5(content));

  await first.kill();
  await eventually(() => !disk.connected);
  const writing = shell("dd if=/mnt/file of=/dev/vda bs=64k conv=fsync");
  await eventually(() => disk.queue(0).inspect().inFlight.length > 0);
  assert.match(disk.diagnose()[0].message, /is gone/);
  await runTool("qemu-img", ["resize", image, "3M"]);
  await using second = await storageDaemon(socket, image, "qcow2");
  await writing;
  await eventually(async () => await shell("cat /sys/block/vda/size") === "6144");
  await second.kill();
  await runTool("qemu-img", ["convert", "-O", "raw", image, raw]);
  assert.equal(md5((await Deno.readFile(raw)).subarray(0, 2 * MIB)), md5(content.toReversed()));
  assert.deepEqual(errorsOf(vm), []);
  assert.match(vm.findings.find(({ rule }) => rule === "vhost-user-disconnected").message, /gone/);
});
