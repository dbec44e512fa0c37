import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { blk, linuxGuest, Vm } from "../../mod.ts";
import { scratchFolder, testWith } from "../support/tools.ts";
import { APT, boot, PATIENCE } from "./shell.ts";

const SECTOR = 512;

testWith(
  APT,
  "boot Linux, read the disk, inspect its ring, inject an IRQ, read a panic",
  async () => {
    await using folder = await scratchFolder();
    const path = `${folder.path}/disk.img`;
    const image = new Uint8Array(2 ** 20);
    for (let offset = 0; offset < image.length; offset += SECTOR) {
      image.set(createHash("sha512").update(`sector at ${offset}`).digest(), offset);
    }
    await Deno.writeFile(path, image);
    await using vm = await Vm.create({ ...await linuxGuest(), modules: [blk({ path })] });
    const shell = await boot(vm);

    assert.equal(
      await shell("md5sum < /dev/vda"),
      `${createHash("md5").update(image).digest("hex")}  -`,
    );
    await shell("dd if=/dev/vda of=/dev/null bs=4096 skip=100 count=1 iflag=direct");

    await vm.pause();
    assert.equal(vm.state, "paused");
    assert(vm.cpu.stats().hotInstructions > vm.instructions / 2, "most of the boot ran compiled");
    const disk = vm.device("blk0");
    assert(disk.status.includes("DRIVER_OK"));
    const ring = disk.queue(0).inspect();
    assert.deepEqual([ring.ready, ring.pending, ring.inFlight], [true, [], []]);
    assert.equal(ring.usedIndex, ring.availIndex);
    const { summary, buffers } = ring.used.at(-1)!;
    assert.match(summary, /read 8 sectors at 800/);
    const header = new DataView(vm.memory.read(buffers[0].address, 16).buffer);
    assert.equal(header.getBigUint64(8, true), 800n);
    assert.equal(buffers.filter((b) => b.writable).reduce((sum, b) => sum + b.length, 0), 4096 + 1);
    assert.deepEqual(vm.findings, []);

    vm.resume();
    const interrupts = async () =>
      Number(await shell("awk '/virtio0-req/ { print $2 }' /proc/interrupts"));
    const before = await interrupts();
    assert(before > 0);
    vm.irq(disk.transport.irq);
    assert.equal(await interrupts(), before + 1);

    vm.console.write("echo c > /proc/sysrq-trigger\n");
    const exit = await vm.wait(PATIENCE);
    assert.equal(exit.reason, "crash");
    assert.match(vm.crash!.message, /Kernel panic - not syncing: sysrq triggered crash/);
    assert.match(vm.crash!.instruction!.symbol!, /^sysrq_handle_crash\+/);
    assert.match(vm.crash!.instruction!.text, /^call .*<panic>$/);
    assert(vm.crash!.backtrace.some(({ symbol }) => symbol?.includes("sysrq_handle_crash")));
  },
);
