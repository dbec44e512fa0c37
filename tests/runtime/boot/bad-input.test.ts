import assert from "node:assert/strict";
import { blk, InputError, Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { runTool, scratchFolder, testWith } from "../../support/tools.ts";
import { bzImage } from "./bzimage.ts";

const encode = (text) => new TextEncoder().encode(text);

async function refused(options, message = /./) {
  await assert.rejects(Vm.create(options), (error) => {
    assert.ok(error instanceof InputError, error.stack);
    assert.match(error.message, message);
    assert.doesNotMatch(error.message, /\n/);
    return true;
  });
}

function edited(bytes, offset, ...values) {
  const copy = bytes.slice();
  copy.set(values, offset);
  return copy;
}

Deno.test("bad options are named", async () => {
  await refused({ kernal: "x" }, /unknown option "kernal"; the options are kernel,/);
  await refused("vmlinuz", /is "vmlinuz"; it must be an object/);
  await refused(Promise.resolve({}), /await it/);
  await refused({ kernel: 5 }, /kernel is 5; it must be a path/);
  await refused({ initrd: "x" }, /initrd was given without a kernel/);
  await refused({ memory: "lots" }, /"lots".*256M/);
  await refused({ memory: 256 }, /256 bytes of memory is too little/);
  await refused({ memory: "4G" }, /4G of memory is too much.*3G/);
  await refused({ platform: "mac" }, /"mac"; it must be "pc"/);
  await refused({ modules: [blk] }, /modules\[0\] is a function; call it/);
  await refused({ modules: [{ name: "x" }] }, /a setup function/);
  await refused({ kernel: bzImage(), bootModules: [{}] }, /bootModules\[0\].file is undefined/);
});

Deno.test("a file that is no kernel is named for what it is", async () => {
  await using folder = await scratchFolder();
  await refused({ kernel: `${folder.path}/no\nsuch` }, /no\\nsuch" does not exist/);
  await refused({ kernel: folder.path }, /is a directory/);
  await refused({ kernel: new Uint8Array() }, /is empty; give a 32-bit x86/);
  await refused({ kernel: encode("<html>404") }, /no known format \(9 bytes, starting "<html>40"/);
  await refused({ kernel: encode("070701000") }, /cpio archive/);
  await refused({ kernel: encode("MZ".padEnd(0x38) + "ARM\x64") }, /ARM64/);
  await refused({ kernel: edited(new Uint8Array(512), 510, 0x55, 0xaa) }, /boot sector/);
  await refused({ kernel: Uint8Array.of(4, 0x22, 0x4d, 0x18) }, /lz4; unpack it/);
});

Deno.test("a bzImage that cannot boot says why", async () => {
  const kernel = bzImage();
  await refused({ kernel: kernel.slice(0, 4000) }, /truncated: it has 4000 bytes/);
  await refused({ kernel: edited(kernel, 0x236, 1) }, /64-bit.*give a 32-bit/);
  await refused({ kernel: edited(kernel, 0x211, 0) }, /real mode/);
  await refused({ kernel, cmdline: "x".repeat(3000) }, /at most 2047/);
  await refused({ kernel, initrd: "/no/such/initrd" }, /the initrd .* does not exist/);
  await refused({ kernel, initrd: new Uint8Array() }, /the initrd is empty/);

  const initrd = new Uint8Array(3 << 20);
  await refused({ kernel, memory: "16M" }, /16M of memory is too little.*at least 24M/);
  await refused({ kernel, initrd, memory: "24M" }, /at least 27M/);
  await using vm = await Vm.create({ kernel, initrd, memory: "27M" });
  assert.equal(vm.state, "paused");
});

testWith(["gcc"], "an ELF or Multiboot kernel that cannot boot says why", async () => {
  const kernel = await assemble("nop", { multiboot: true });
  await refused({ kernel: edited(edited(kernel, 4, 2), 18, 62) }, /64-bit ELF file for x86-64/);
  await refused({ kernel: edited(kernel, 18, 40) }, /32-bit ELF file for ARM/);
  await refused({ kernel: edited(kernel, 16, 1) }, /link it first/);
  await refused({ kernel: edited(kernel, 24, 0, 0, 0, 0) }, /starts at 0x0/);
  await refused({ kernel, memory: "1M" }, /at least 2M/);
  await refused({ kernel, initrd: "/no/such module" }, /module "\/no\/such" does not exist/);
  await refused({ kernel: await assemble("nop", { address: 0xc0100000 }) }, /link the kernel/);
  await refused({ kernel: await assemble(".long 0x1badb002, 0, 0") }, /wrong checksum/);
  await refused({ kernel: await assemble("nop"), initrd: kernel }, /plain ELF/);
  const demanding = ".long 0xe85250d6, 0, 32, -0xe85250d6 - 32, 99, 8, 0, 8";
  await refused({ kernel: await assemble(demanding) }, /unknown Multiboot 2 tag 99/);
});

testWith(["gcc"], "no cut or damaged header gets past with anything but one line", async () => {
  const header2 = ".long 0xe85250d6, 0, 40, -0xe85250d6 - 40, 1, 12, 4, 0, 0, 8";
  const kernels = [await assemble("nop", { multiboot: true }), await assemble(header2)];
  let refusals = 0;
  for (const whole of kernels) {
    for (let offset = 0; offset < 160; offset += 3) {
      for (const kernel of [whole.slice(0, offset), edited(whole, offset, 0xff, 0xff)]) {
        const outcome = await Vm.create({ kernel, memory: "4M" }).catch((error) => error);
        if (outcome instanceof Vm) await outcome[Symbol.asyncDispose]();
        else await refused({ kernel, memory: "4M" }).then(() => refusals++);
      }
    }
  }
  assert.ok(refusals > 50);
});

for (const tool of ["gzip", "zstd", "xz", "bzip2"]) {
  testWith([tool], `${tool} data that is cut short, or too large, is refused`, async () => {
    await using folder = await scratchFolder();
    const path = `${folder.path}/file`;
    await Deno.writeFile(path, bzImage());
    const packed = await runTool(tool, ["-c", path]);
    for (const length of [8, packed.length >> 1, packed.length - 12]) {
      await refused({ kernel: packed.slice(0, length) }, /is truncated/);
    }

    await Deno.writeFile(path, new Uint8Array(3 << 20));
    const header = new Uint32Array([0x1badb002, 0x10000, -0x1bae_b002, 4096, 4096, 0, 0, 4096]);
    const initrd = await runTool(tool, ["-c", path]);
    await refused({ kernel: new Uint8Array(header.buffer), initrd, memory: "2M" }, /more than 2M/);
  });
}

for (const tool of ["gzip", "zstd", "bzip2"]) {
  testWith([tool], `${tool} data in several parts is read to its end`, async () => {
    await using folder = await scratchFolder();
    const parts = [];
    for (const half of [bzImage().slice(0, 2000), bzImage().slice(2000)]) {
      await Deno.writeFile(`${folder.path}/half`, half);
      parts.push(...await runTool(tool, ["-c", `${folder.path}/half`]));
    }
    await using vm = await Vm.create({ kernel: Uint8Array.from(parts) });
    assert.deepEqual(vm.memory.read(0x100000, 4096), bzImage().slice(1024));
  });
}
