/** Debian's own drivers on the board, in each way that Linux can find its interrupts. */

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { blk, linuxGuest, virtioDevice, Vm } from "../../mod.ts";
import { APT, boot, PATIENCE } from "../linux/shell.ts";
import { testWith } from "../support/tools.ts";
import { randomNumbers } from "./board.ts";

const md5 = (bytes: Uint8Array) => createHash("md5").update(bytes).digest("hex");

const CASES = [
  { flags: "", controller: "IO-APIC", command: "reboot -f", reason: "reboot" },
  { flags: "acpi=off", controller: "IO-APIC", command: "reboot -f", reason: "reboot" },
  { flags: "noapic", controller: "XT-PIC", command: "poweroff -f", reason: "poweroff" },
  { flags: "nolapic acpi=off", controller: "XT-PIC", command: "reboot -f", reason: "reboot" },
];

const sevens = virtioDevice({
  name: "sevens",
  id: 4,
  queues: ["requests"],
  request: (chain) => chain.write(new Uint8Array(chain.writableLength).fill(0x37)),
});

for (const { flags, controller, command, reason } of CASES) {
  testWith(APT, `Linux drives the board and each PCI form with "${flags}"`, async () => {
    const random = randomNumbers(4);
    const source = new Uint8Array(2 ** 21).map(() => random(256));
    const copies = [new Uint8Array(source.length), new Uint8Array(source.length)];
    const guest = await linuxGuest();
    await using vm = await Vm.create({
      ...guest,
      cmdline: `${guest.cmdline} ${flags}`,
      modules: [
        blk({ data: source, readOnly: true, serial: "the source" }),
        blk({ data: copies[0], transport: "pci-legacy" }),
        blk({ data: copies[1], transport: "pci-modern" }),
        sevens,
      ],
    });
    vm.console.write("early=whole\n");
    const shell = await boot(vm);
    assert.equal(await shell("echo $early"), "whole");

    await shell("for to in vdb vdc; do dd if=/dev/vda of=/dev/$to bs=64k conv=fsync; done");
    assert.deepEqual(copies.map(md5), [md5(source), md5(source)]);
    assert.equal(await shell("cat /sys/block/vda/ro /sys/block/vda/serial"), "1\nthe source");
    assert.equal(await shell("head -c 8 /dev/hwrng"), "77777777");

    for (const line of [1, vm.device("blk1").transport.irq]) {
      const row = async () => (await shell(`grep '^ *${line}:' /proc/interrupts`)).split(/ +/);
      const [, before, chip] = await row();
      await vm.pause();
      vm.irq(line);
      vm.resume();
      vm.irq(line);
      assert.deepEqual([chip, Number((await row())[1])], [controller, Number(before) + 2]);
    }

    const queue = vm.device("blk0").queue(0);
    {
      using _ = vm.on("notify", () => vm.pause());
      vm.console.write("dd if=/dev/vda of=/dev/null bs=4k skip=256 count=1 iflag=direct\n");
      await vm.run(PATIENCE);
    }
    assert.deepEqual(queue.inspect().pending.map((c) => c.summary), ["read 8 sectors at 2048"]);
    vm.resume();

    const complaints = /ACPI.*(Error|Warning)|Firmware (Bug|Warn)|BIOS bug|nobody cared|i8042.*n't/;
    assert.doesNotMatch(await shell("dmesg"), complaints);
    assert.deepEqual(vm.findings, []);
    vm.console.write(`${command}\n`);
    assert.equal((await vm.wait(PATIENCE)).reason, reason);
  });
}
