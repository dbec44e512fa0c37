/** Telling the ABIs apart, and what a Guest finds in memory at its start. */

import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { InputError, Vm } from "../../mod.ts";
import { assemble } from "../support/guest.ts";
import { testWith } from "../support/tools.ts";
import { ABIS, build, MEMORY } from "./guest.ts";

async function abiOf(kernel, options = {}) {
  await using vm = await Vm.create({ kernel, memory: MEMORY, ...options });
  return vm.lguest?.abi;
}

const banner = (release) => `.asciz "Linux version ${release} (nobody)"`;

/** A bzImage of protocol 2.13 that would spin, around a gzipped payload. */
function bzImage(release, payload) {
  const packed = gzipSync(payload);
  const image = Buffer.alloc(0x410 + packed.length);
  image.writeUInt8(1, 0x1f1);
  image.write("\x66HdrS\x0d\x02", 0x201, "latin1");
  image.writeUInt16LE(0x100, 0x20e);
  image.writeUInt8(1, 0x211);
  const fields = { 0x214: 0x100000, 0x238: 255, 0x248: 0x10, 0x24c: packed.length, 0x260: 0x5000 };
  for (const [at, value] of Object.entries(fields)) image.writeUInt32LE(value, +at);
  image.write(`${release} (nobody)`, 0x300);
  image.set([0xeb, 0xfe], 0x400);
  image.set(packed, 0x410);
  return new Uint8Array(image);
}

testWith(["gcc"], "a kernel's first hypercall tells its ABI, whatever else it holds", async () => {
  for (const abi of ABIS) {
    const bothRegisters = "in $0x61, %al; mov $data, %ebx; mov %ebx, %edx; push $1; pop %eax";
    assert.equal(await abiOf(await build(abi, "init")), abi);
    assert.equal(await abiOf(await build(abi, `${bothRegisters}; int $0x1f`)), abi);
    assert.equal(await abiOf(await build(abi, "init"), { platform: "pc" }), undefined);
  }
  assert.equal(await abiOf(await assemble("lidt 0; int $0x1f")), undefined);
  assert.equal(await abiOf(await assemble("jmp .; int $0x1f")), undefined);
});

testWith(["gcc"], "Linux is known by its release, and refused by it", async () => {
  const kernels = async (release, abi = "4.1") => {
    const elf = await build(
      abi,
      `
      mov $1, %eax; mov $data, %${abi === "4.1" ? "ebx" : "edx"}; int $0x1f; ${banner(release)}`,
    );
    return [elf, bzImage(release, elf)];
  };
  for (const [release, abi] of [["2.6.24.7", "2.6.24"], ["4.1.0", "4.1"], ["4.13.16-x", "4.1"]]) {
    for (const kernel of await kernels(release, abi)) {
      assert.equal(await abiOf(kernel), abi);
      assert.equal(await abiOf(kernel, { cmdline: "console=ttyS0" }), undefined);
    }
  }
  const refused = {
    "2.6.23": /is Linux 2\.6\.23, which is older/,
    "2.6.25-rc1":
      /is Linux 2\.6\.25-rc1, which speaks one of the lguest ABIs from 2\.6\.25 to 4\.0/,
    "3.16.0-4-586": /is Linux 3\.16\.0-4-586, which speaks/,
    "4.0.9": /is Linux 4\.0\.9, which speaks/,
    "6.1.0": /lguest was removed in 4\.14/,
  };
  for (const [release, message] of Object.entries(refused)) {
    for (const kernel of await kernels(release)) {
      await assert.rejects(abiOf(kernel, { platform: "lguest" }), { name: "InputError", message });
      assert.equal(await abiOf(kernel), undefined);
    }
  }
  const native = await assemble(`lgdt 0; ${banner("4.9.0")}`);
  for (const kernel of [native, bzImage("4.9.0", native)]) {
    await assert.rejects(abiOf(kernel, { platform: "lguest" }), /CONFIG_LGUEST_GUEST/);
    assert.equal(await abiOf(kernel), undefined);
  }
});

for (const abi of ABIS) {
  testWith(["gcc"], `${abi}: boot_params, the initrd and the first page tables`, async () => {
    const [kernel, initrd] = [await build(abi, "init"), new Uint8Array(5000).fill(7)];
    await using vm = await Vm.create({ kernel, initrd, cmdline: "a b", memory: MEMORY });
    const expected = Buffer.alloc(0x1004);
    const bytes = { 0x1e8: 1, 0x206: 7, 0x207: 2, 0x210: 0xff, 0x211: 0x40, 0x23c: 1, 0x2e0: 1 };
    const words = { 0x218: MEMORY - 0x2000, 0x21c: 0x2000, 0x228: 0x1000, 0x2d8: MEMORY };
    for (const [at, value] of Object.entries(bytes)) expected[at] = value;
    for (const [at, value] of Object.entries(words)) expected.writeUInt32LE(value, +at);
    if (abi === "4.1") expected.writeUInt32LE(0x1000000, 0x230);
    expected.write("a b", 0x1000);
    assert.deepEqual(Buffer.from(vm.memory.read(0, 0x1004)), expected);
    assert.deepEqual(vm.memory.read(MEMORY - 0x2000, 5000), initrd);
    const { steps, physical } = vm.mmu.walk(0x400123);
    assert.equal(physical, 0x400123);
    assert.deepEqual(
      steps.map(({ address, flags }) => [address, flags]),
      (abi === "4.1" ? [] : [MEMORY - 0x3000 + 4, MEMORY - 0x4000])
        .map((address) => [address, ["present", "writable", "user"]]),
    );
  });
}

testWith(["gcc"], "what cannot be loaded is refused with the reason", async () => {
  const kernel = await build("2.6.24", "init");
  const cases = [
    [{ kernel, initrd: new Uint8Array(7 << 20) }, /8M of memory is too little/],
    [{ kernel, cmdline: "x".repeat(3000) }, /takes at most 2047/],
    [{ kernel: new Uint8Array(9) }, /takes an ELF file or a bzImage/],
    [{ kernel: await assemble("int $0x1f", { address: 0x1000 }) }, /over its boot parameters/],
  ];
  for (const [options, message] of cases) {
    await assert.rejects(
      Vm.create({ memory: MEMORY, platform: "lguest", ...options }),
      (error) => error instanceof InputError && message.test(error.message),
    );
  }
});
