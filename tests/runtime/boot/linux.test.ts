import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { testWith } from "../../support/tools.ts";
import { bzImage } from "./bzimage.ts";

const field = (vm, offset, size = 4) => vm.memory.readInt(vm.regs.esi + offset, size);
const cmdlineOf = (vm) =>
  new TextDecoder().decode(vm.memory.read(field(vm, 0x228), 2048)).split("\0")[0];

async function assertBootParams(kernel) {
  const initrd = new Uint8Array(gzipSync("Linux unpacks this itself"));
  await using vm = await Vm.create({ kernel, initrd, memory: "64M", cmdline: "quiet" });
  const { eip, cs, ds, es, ss, ebx, ebp, edi } = vm.regs;
  assert.deepEqual([eip, cs, ds, es, ss, ebx, ebp, edi], [0x100000, 16, 24, 24, 24, 0, 0, 0]);
  assert.deepEqual([field(vm, 0x202), field(vm, 0x210, 1)], [0x53726448, 0xff]);
  assert.equal(cmdlineOf(vm), "console=ttyS0 quiet");
  assert.equal(field(vm, 0x218), 0x3fff000);
  assert.deepEqual(vm.memory.read(field(vm, 0x218), field(vm, 0x21c)), initrd);
  const e820 = Array.from(
    { length: field(vm, 0x1e8, 1) },
    (_, index) => [0, 8, 16].map((offset) => field(vm, 0x2d0 + 20 * index + offset)),
  );
  assert.deepEqual(e820, [[0, 0x9fc00, 1], [0x9fc00, 0x60400, 2], [0x100000, 0x3f00000, 1]]);
}

Deno.test("a bzImage gets its boot_params", () => assertBootParams(bzImage()));

testWith(["gcc"], "a vmlinux gets the same", async () => {
  await assertBootParams(await assemble('hlt; .asciz "Linux version 6.1.0"'));
});

Deno.test("the initrd stays below the kernel's limit", async () => {
  await using vm = await Vm.create({ kernel: bzImage(), initrd: Uint8Array.of(1), memory: "3G" });
  assert.equal(field(vm, 0x218), 0x7ffff000);
});

Deno.test("the serial console is added only where the kernel has been told of none", async () => {
  for (
    const [cmdline, seen] of [
      [undefined, "console=ttyS0"],
      ["ro console=hvc0", "ro console=hvc0"],
      ["netconsole=x -- console=y", "console=ttyS0 netconsole=x -- console=y"],
    ]
  ) {
    await using vm = await Vm.create({ kernel: bzImage(), cmdline });
    assert.equal(cmdlineOf(vm), seen);
  }
});

Deno.test("a bzImage gets a random seed, which repeats only with the machine's own", async () => {
  const seedOf = async (options) => {
    await using vm = await Vm.create({ kernel: bzImage(), ...options });
    const record = field(vm, 0x250);
    assert.deepEqual([0, 4, 8, 12].map((at) => vm.memory.readInt(record + at, 4)), [0, 0, 9, 32]);
    return vm.memory.read(record + 16, 32);
  };
  assert.notDeepEqual(await seedOf({}), await seedOf({}));
  assert.deepEqual(await seedOf({ seed: 1 }), await seedOf({ seed: 1 }));
});
