import assert from "node:assert/strict";
import { Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { runTool, scratchFolder, testWith } from "../../support/tools.ts";

/** Finds out from its privilege level whether it is a Linux process or a kernel. */
const START = `
  mov $stack, %esp
  mov %cs, %eax; and $3, %eax; mov %eax, hosted; jnz 1f
  mov %cr4, %eax; or $0x600, %eax; mov %eax, %cr4
1:call sweep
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

testWith(["gcc"], "rounded results and their flags are the host's, in bulk", async () => {
  const c = await Deno.readTextFile(new URL("sweep.c", import.meta.url));
  // Linux needs the segments laid out by pages.
  const kernel = await assemble(START, { c, flags: ["-Wl,--no-omagic"] });
  await using folder = await scratchFolder();
  await Deno.writeFile(`${folder.path}/sweep`, kernel, { mode: 0o755 });
  const expected = new TextDecoder().decode(await runTool(`${folder.path}/sweep`, []));
  assert.match(expected, /^fadd .*: \w{8}$/m);

  await using vm = await Vm.create({ kernel, memory: "16M" });
  vm.resume();
  assert.equal((await vm.wait({ timeout: 300_000 })).reason, "reboot");
  assert.deepEqual(vm.console.text.split("\n"), expected.split("\n"));
});
