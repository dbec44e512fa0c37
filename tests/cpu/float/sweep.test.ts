import assert from "node:assert/strict";
import { Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { runTool, scratchFolder, testWith } from "../../support/tools.ts";

/** Finds out from its privilege level whether it is a Linux process or a kernel. */
const START = `
  mov $stack, %esp
  mov %cs, %eax; and $3, %eax; mov %eax, hosted; jnz 1f
  mov %cr4, %eax; or $0x600, %eax; mov %eax, %cr4
1:call SWEEP
  cmpl $0, hosted; jne 2f
  mov $0xfe, %al; out %al, $0x64; hlt
2:mov $1, %eax; xor %ebx, %ebx; int $0x80

.globl print
print:
  pusha; mov 36(%esp), %ecx; mov 40(%esp), %edx
  cmpl $0, hosted; jne 3f
  mov %ecx, %esi; mov %edx, %ecx; mov $0xe9, %dx; rep outsb; popa; ret
3:mov $4, %eax; mov $1, %ebx; int $0x80; popa; ret

.bss; .balign 4096; hosted: .skip 8192; stack:
`;

async function build(sweep) {
  const c = await Deno.readTextFile(new URL("sweep.c", import.meta.url));
  // Linux needs the segments laid out by pages.
  return await assemble(START.replace("SWEEP", sweep), { c, flags: ["-Wl,--no-omagic"] });
}

async function linesFromGuest(kernel) {
  await using vm = await Vm.create({ kernel, memory: "16M" });
  vm.resume();
  assert.equal((await vm.wait({ timeout: 300_000 })).reason, "reboot");
  return vm.console.text.trimEnd().split("\n");
}

testWith(["gcc"], "rounded results and their flags are the host's, in bulk", async () => {
  const program = await build("basics");
  await using folder = await scratchFolder();
  await Deno.writeFile(`${folder.path}/sweep`, program, { mode: 0o755 });
  const expected = new TextDecoder().decode(await runTool(`${folder.path}/sweep`, []));
  assert.match(expected, /^fadd .*: \w{8}$/m);
  assert.deepEqual(await linesFromGuest(program), expected.trimEnd().split("\n"));
});

testWith(["gcc"], "both paths give the same bits for each transcendental function", async () => {
  const lines = await linesFromGuest(await build("transcendentals"));
  assert.equal(lines.length, 16);
  for (let at = 0; at < lines.length; at += 2) {
    assert.equal(lines[at].slice(-8), lines[at + 1].slice(-8), lines[at]);
  }
});
