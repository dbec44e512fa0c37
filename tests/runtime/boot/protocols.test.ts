import assert from "node:assert/strict";
import { Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { runTool, scratchFolder, testWith } from "../../support/tools.ts";

const QEMU = "qemu-system-i386";
const c = await Deno.readTextFile(new URL("report.c", import.meta.url));
const START = "_start: push %ebx; push %eax; call report";
const KLUDGE = `header: .long 0x1badb002, 0x10003, -0x1badb002 - 0x10003
  .long header, header, _edata, _end, _start`;
const FLAT = ["-Wl,--oformat=binary"];
const PVH = `.pushsection .note.Xen, "a", @note; .balign 4; .long 4, 4, 18; .asciz "Xen"
  .long _start; .popsection`;

const multiboot2 = (tags = "") =>
  `header: .long 0xe85250d6, 0, 1f - header, -(0xe85250d6 + 1f - header)
  ${tags}; .balign 8; .long 0, 8; 1:`;

async function report(options) {
  await using vm = await Vm.create({ memory: "32M", ...options });
  assert.equal((await vm.run({ timeout: 60_000 })).reason, "reboot");
  return vm.console.text;
}

/** Lines that start with ~ may differ: QEMU's BIOS keeps some RAM, and has another name. */
async function assertSameAsQemu(kernel, initrd, cmdline) {
  const theirs = await runTool(QEMU, [
    ...["-nodefaults", "-display", "none", "-no-reboot", "-m", "32", "-debugcon", "stdio"],
    ...["-kernel", kernel, "-initrd", initrd, "-append", cmdline],
  ]);
  const ours = await report({ kernel, initrd, cmdline });
  const comparable = (text) => text.replace(/^(~.*?)=.*/gm, "$1");
  assert.equal(comparable(ours), comparable(new TextDecoder().decode(theirs)));
  return ours;
}

const KERNELS = {
  "an ELF Multiboot kernel": () => assemble(START, { c, multiboot: true }),
  "a flat Multiboot kernel": () => assemble(`${KLUDGE}; ${START}`, { c, flags: FLAT }),
};

for (const [name, build] of Object.entries(KERNELS)) {
  testWith(["gcc", QEMU], `${name} sees what it sees under QEMU`, async () => {
    await using folder = await scratchFolder("ringside");
    const [kernel, first, second] = ["kernel", "a", "b,c"].map((file) => `${folder.path}/${file}`);
    await Deno.writeFile(kernel, await build());
    await Deno.writeTextFile(first, "first".repeat(1000));
    await Deno.writeTextFile(second, "second");
    const initrd = `${first} x=1,,2 y,${second.replace(",", ",,")}`;
    const text = await assertSameAsQemu(kernel, initrd, "quiet é");
    assert.match(text, /~upper=00007c00\n[^]*ram from=00100000\n~ram size=01f00000\n$/);
  });
}

testWith(["gcc", QEMU], "a PVH kernel sees what it sees under QEMU", async () => {
  await using folder = await scratchFolder();
  const [kernel, initrd] = [`${folder.path}/kernel`, `${folder.path}/initrd`];
  await Deno.writeFile(kernel, await assemble(`${PVH}; ${START}`, { c, flags: ["-Wl,-e,0"] }));
  await Deno.writeTextFile(initrd, "content");
  assert.match(await assertSameAsQemu(kernel, initrd, "a b"), /start info=336ec578/);
});

testWith(["gcc"], "a Multiboot 2 kernel gets its tags, as ELF or flat", async () => {
  const addresses = ".long 2, 24, header, header, _edata, _end; .long 3, 12, _start";
  const elf = await assemble(`${multiboot2(".long 1, 16, 4, 6")}; ${START}`, { c });
  const flat = await assemble(`${multiboot2(addresses)}; ${START}`, { c, flags: FLAT });
  for (const kernel of [elf, flat]) {
    const bootModules = [{ file: Uint8Array.of(1, 2), cmdline: "mine" }];
    const lines = (await report({ kernel, cmdline: "a b", bootModules })).split("\n").slice(5, -1);
    assert.deepEqual(lines, [
      "cmdline=a b",
      ...kernel === elf ? ["section 1=.text"] : [],
      ...["module placed well=00000001", "module hash=000007a3", "module=mine"],
      ...["lower=0000027f", "upper=00007c00"],
      ...["ram from=00000000", "~ram size=0009fc00", "ram from=00100000", "~ram size=01f00000"],
      ...["rsdp=20445352", "size holds=00000001"],
    ]);
  }
});

const COMPRESSORS = ["gzip", "zstd", "xz", "bzip2"];

testWith(["gcc", ...COMPRESSORS], "compressed files and paths with spaces just work", async () => {
  await using folder = await scratchFolder();
  const [kernel, module] = [`${folder.path}/my kernel`, `${folder.path}/my module`];
  await Deno.writeFile(kernel, await assemble(START, { c, multiboot: true }));
  await Deno.writeTextFile(module, "content");
  const options = { kernel, initrd: `${module} with args,${module}` };
  const plain = await report(options);
  assert.ok(plain.includes(`module=${module} with args\n`));
  for (const tool of COMPRESSORS) {
    for (const path of [kernel, module]) {
      await Deno.copyFile(path, `${path}.plain`);
      await Deno.writeFile(path, await runTool(tool, ["-c", `${path}.plain`]));
    }
    assert.equal(await report(options), plain, tool);
    for (const path of [kernel, module]) await Deno.rename(`${path}.plain`, path);
  }
});

testWith(["gcc"], "a kernel comes from a URL as well", async () => {
  await using folder = await scratchFolder();
  const bytes = await assemble("mov $7, %eax");
  await Deno.writeFile(`${folder.path}/kernel`, bytes);
  await using server = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    ({ url }) => url.endsWith("/kernel") ? new Response(bytes) : new Response("", { status: 404 }),
  );
  const site = `http://127.0.0.1:${server.addr.port}`;
  const file = new URL(`file://${folder.path}/kernel`);
  for (const kernel of [file, file.href, `${site}/kernel`]) {
    await using vm = await Vm.create({ kernel });
    await vm.step();
    assert.equal(vm.regs.eax, 7);
  }
  await assert.rejects(Vm.create({ kernel: `${site}/other` }), /answered 404/);
});

testWith(["gcc"], "plain ELF starts wherever it was linked, with a stack and a GDT", async () => {
  const source = "push $5; pop %eax; mov %ds, %bx; mov %bx, %ss; .bss; .skip 0x10000";
  for (const address of [0x1000, 0x7c00, 0xcf000, 0x100000, 0x8048000]) {
    await using vm = await Vm.create({ kernel: await assemble(source, { address }) });
    assert.deepEqual([vm.state, vm.regs.eip, vm.instructions], ["paused", address, 0]);
    await vm.step(4);
    assert.equal(vm.regs.eax, 5);
    assert.ok(vm.memory.read(address + 0x20, 0xff00).every((byte) => byte === 0));
  }
});

testWith(["gcc"], "a note that the linker left beyond RAM does not stop a kernel", async () => {
  const kernel = await assemble("nop", { flags: ["-Wl,--build-id"] });
  await using vm = await Vm.create({ kernel, memory: "2M" });
  assert.equal(vm.regs.eip, 0x100000);
});

testWith(["gcc"], "a higher-half kernel starts at the physical address of its entry", async () => {
  await using folder = await scratchFolder();
  const script = `${folder.path}/link.ld`;
  await Deno.writeTextFile(script, "ENTRY(_start) SECTIONS { .text : AT(0x200000) { *(.text) } }");
  const options = { address: 0xc0200000, multiboot: true, flags: ["-T", script] };
  await using vm = await Vm.create({ kernel: await assemble("nop", options) });
  assert.equal(vm.regs.eip, 0x20000c);
});
