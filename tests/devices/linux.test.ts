/**
 * Debian's own drivers on the board: every device on each transport and ring, and each way that
 * Linux can find its interrupts. Without ACPI, it cannot find an MMIO device.
 */

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import countingDisk from "../../examples/counting-disk.ts";
import {
  balloon,
  type BalloonControls,
  blk,
  type ConsoleControls,
  linuxGuest,
  net,
  rng,
  virtioConsole,
  virtiofs,
  type VirtioOptions,
  Vm,
  vsock,
  type VsockControls,
} from "../../mod.ts";
import { APT, boot, PATIENCE } from "../linux/shell.ts";
import { scratchFolder, testWith } from "../support/tools.ts";
import { until } from "./bare.ts";
import { randomNumbers } from "./board.ts";

type Shell = (command: string) => Promise<string>;

const md5 = (bytes: Uint8Array) => createHash("md5").update(bytes).digest("hex");
const random = randomNumbers(4);
const SOURCE = new Uint8Array(2 ** 20).map(() => random(256));

/** The first form of each is one that the devices with no legacy form can take. */
const CASES: { flags: string; controller: string; reason: string; forms: VirtioOptions[] }[] = [{
  flags: "",
  controller: "IO-APIC",
  reason: "reboot",
  forms: [{ transport: "mmio", packed: true }, { transport: "pci", packed: false }],
}, {
  flags: "acpi=off",
  controller: "IO-APIC",
  reason: "reboot",
  forms: [{ transport: "pci-modern", packed: true }, { transport: "pci-legacy", packed: false }],
}, {
  flags: "noapic",
  controller: "XT-PIC",
  reason: "poweroff",
  forms: [{ transport: "mmio", packed: false }, { transport: "mmio-legacy", packed: false }],
}, {
  flags: "nolapic acpi=off",
  controller: "XT-PIC",
  reason: "reboot",
  forms: [{ transport: "pci-modern", packed: false }, { transport: "pci", packed: true }],
}];

/** Answers ARP for any address, and pings. */
function neighbour(frame: Uint8Array) {
  const reply = frame.slice();
  const swap = (a: number, b: number, length: number) => {
    reply.set(frame.subarray(a, a + length), b);
    reply.set(frame.subarray(b, b + length), a);
  };
  const mac = [2, 0, 0, 0, 0, 99];
  swap(0, 6, 6);
  reply.set(mac, 6);
  if (frame[12] !== 8) return undefined;
  if (frame[13] === 6) {
    swap(22, 32, 10);
    reply.set([2, ...mac], 21);
    return reply;
  }
  swap(26, 30, 4);
  const sum = (frame[36] << 8 | frame[37]) + 0x800;
  reply[34] = 0;
  new DataView(reply.buffer).setUint16(36, (sum & 0xffff) + (sum >> 16));
  return reply;
}

/** One of each device in one form, and what makes Linux use them. `n` tells the sets apart. */
function deviceSet(form: VirtioOptions, n: number, folder: string) {
  const copy = new Uint8Array(SOURCE.length);
  const mac = `02:00:00:00:00:0${n}`;
  const as = (type: string) => ({ ...form, name: `${type}-${n}` });
  const isModern = !form.transport!.endsWith("legacy");
  const modules = [
    blk({ ...as("blk"), data: copy }),
    net({ ...as("net"), mac, handler: neighbour }),
    virtioConsole({ ...as("console"), console: false, ports: [`port-${n}`], maxPorts: 2 }),
    rng(as("rng")),
    balloon(as("balloon")),
    ...isModern ? [virtiofs({ ...as("virtiofs"), path: folder, tag: `tag-${n}` })] : [],
    // Linux takes only one.
    ...n === 0 ? [vsock(as("vsock"))] : [],
  ];
  async function use(vm: Vm, shell: Shell) {
    await shell(`dd if=/dev/$source of=/dev/$(named 'block/*/serial' blk-${n}) bs=64k conv=fsync`);
    assert.equal(md5(copy), md5(SOURCE));

    const up = `ip address add 10.9.${n}.1/24 dev $card; ip link set $card up`;
    assert.equal(await shell(`card=$(named 'net/*/address' ${mac}); ${up}`), "");
    assert.match(await shell(`ping -A -c 3 -W 200 -s 1400 10.9.${n}.2`), / 3 packets received/);

    const port = vm.device<ConsoleControls>(`console-${n}`).port(`port-${n}`);
    const echoed = shell(`exec 3<>/dev/$(named 'virtio-ports/*/name' port-${n}); head -1 <&3 >&3`);
    await port.writable.getWriter().write(new TextEncoder().encode("hello\n"));
    const { value } = await port.readable.getReader().read();
    assert.deepEqual([new TextDecoder().decode(value), await echoed], ["hello\n", ""]);

    const entropy = "/sys/class/misc/hw_random/rng_current";
    const bytes = await shell(`echo virtio_rng.${n} >${entropy}; head -c 512 /dev/hwrng | wc -c`);
    assert.equal(bytes, "512");

    const ballast = vm.device<BalloonControls>(`balloon-${n}`);
    ballast.resize("2M");
    await ballast.settled(PATIENCE);
    ballast.resize("1M");
    await ballast.settled(PATIENCE);
    assert.ok(Object.keys(await ballast.statistics(PATIENCE)).length > 0);

    if (isModern) {
      await shell(`mount -t virtiofs tag-${n} /mnt; cp /dev/$source /mnt/${n}; umount /mnt`);
      assert.equal(md5(await Deno.readFile(`${folder}/${n}`)), md5(SOURCE));
    }
    if (n > 0) return;
    await assert.rejects(
      vm.device<VsockControls>("vsock-0").connect(9, PATIENCE),
      /refused|listen/,
    );
  }
  function check(vm: Vm) {
    for (const device of vm.devices.filter(({ name }) => name.endsWith(`-${n}`))) {
      const busy = device.queues.map((queue) => queue.inspect()).filter(({ used }) => used.length);
      const layouts = new Set(busy.map(({ layout }) => layout));
      assert.deepEqual([...layouts], [form.packed ? "packed" : "split"], device.name);
    }
  }
  return { modules, use, check };
}

for (const { flags, controller, reason, forms } of CASES) {
  const names = forms.map(({ transport, packed }) => `${transport}${packed ? " packed" : ""}`);
  testWith(APT, `Linux with "${flags}" drives each device on ${names.join(" and ")}`, async () => {
    await using scratch = await scratchFolder();
    const sets = forms.map((form, n) => deviceSet(form, n, scratch.path));
    const guest = await linuxGuest();
    await using vm = await Vm.create({
      ...guest,
      cmdline: `${guest.cmdline} ${flags}`,
      modules: [
        blk({ data: SOURCE, readOnly: true, serial: "source", msix: false }),
        countingDisk,
        ...sets.flatMap(({ modules }) => modules),
      ],
    });
    vm.console.write("early=whole\n");
    const shell = await boot(vm);
    assert.equal(await shell("echo $early"), "whole");
    // Prints the name of the device in /sys/class whose attribute has this value.
    const search = 'until f=$(grep -slx $2 /sys/class/$1) || [ -n "$f" ]; do sleep 0.05; done';
    await shell(
      `named() { ${search}; basename \${f%/*}; }; source=$(named 'block/*/serial' source)`,
    );

    for (const { use } of sets) await use(vm, shell);
    for (const { check } of sets) check(vm);
    const stalls = () => vm.devices.flatMap((device) => device.diagnose());
    await until(() => stalls().length === 0).catch(() => assert.deepEqual(stalls(), []));
    const sector = "dd if=/dev/$(named 'block/*/size' 2147483648) skip=1000000 count=1 status=none";
    assert.equal(await shell(sector), "This is sector 1000000.");
    assert.equal(
      /MSI.*virtio/.test(await shell("cat /proc/interrupts")),
      !flags.includes("nolapic"),
    );

    for (const line of [1, vm.device("blk0").transport.irq]) {
      const row = async () => (await shell(`grep '^ *${line}:' /proc/interrupts`)).split(/ +/);
      const [, before, chip] = await row();
      await vm.pause();
      vm.irq(line);
      vm.resume();
      vm.irq(line);
      const count = Number((await row())[1]) - Number(before);
      // Other devices share the disk's line.
      assert.deepEqual([chip, line === 1 ? count : Math.min(count, 2)], [controller, 2]);
    }

    const queue = vm.device("blk0").queue(0);
    {
      using _ = vm.on("notify", ({ device }) => device === "blk0" && vm.pause());
      vm.console.write("dd if=/dev/$source of=/dev/null bs=4k skip=128 count=1 iflag=direct\n");
      await vm.run(PATIENCE);
    }
    assert.deepEqual(queue.inspect().pending.map((c) => c.summary), ["read 8 sectors at 1024"]);
    vm.resume();

    const complaints = /ACPI.*(Error|Warning)|Firmware (Bug|Warn)|BIOS bug|nobody cared|i8042.*n't/;
    assert.doesNotMatch(await shell("dmesg"), complaints);
    await shell("for d in /sys/bus/virtio/devices/*; do echo ${d##*/} >$d/driver/unbind; done");
    vm.console.write(`${reason} -f\n`);
    assert.equal((await vm.wait(PATIENCE)).reason, reason);
    // Linux does notify a few queues too early.
    const isKnown = ({ rule, severity }) =>
      rule === "notify-before-driver-ok" && severity === "warning";
    assert.deepEqual(vm.findings.filter((finding) => !isKnown(finding)), []);
  });
}
