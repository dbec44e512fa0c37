import assert from "node:assert/strict";
import { Vm } from "../../../mod.ts";
import { assertInOrder, gdb } from "../../support/gdb.ts";
import { assemble } from "../../support/guest.ts";
import { scratchFolder, testWith } from "../../support/tools.ts";

testWith(
  ["gcc", "gdb"],
  "gdb opens a dump, and sees frames, floats and mapped memory",
  async () => {
    const kernel = await assemble(
      `mov $0x90000, %esp
     movl $0x83, 0x80000; movl $0x83, 0x80000 + 4 * 768
     mov $0x10, %eax; mov %eax, %cr4; mov $0x80000, %eax; mov %eax, %cr3
     mov %cr0, %eax; or $0x80000000, %eax; mov %eax, %cr0
     fninit; fldpi; call outer`,
      {
        c: `int counter;
          void inner(int amount) { counter += amount; __builtin_trap(); }
          void outer(void) { inner(42); }`,
        flags: ["-O0", "-g"],
      },
    );
    await using folder = await scratchFolder();
    const [program, core] = [`${folder.path}/kernel`, `${folder.path}/core`];
    await Deno.writeFile(program, kernel);
    await using vm = await Vm.create({ kernel, memory: "16M" });
    assert.equal((await vm.run()).reason, "crash");
    await vm.dump(core);
    const commands = [
      "bt",
      "p counter",
      "p *(int *)((int)&counter + 0xc0000000)",
      "p $st0",
      "x 0x500000",
    ];
    assertInOrder(await gdb(commands, program, core), [
      /#0 .*inner \(amount=42\)/,
      /#1 .*outer \(\)/,
      /\$1 = 42/,
      /\$2 = 42/,
      /\$3 = 3\.14159265358979323/,
      /Cannot access memory at address 0x500000/,
    ]);
    await assert.rejects(vm.dump(`${core}/core`), {
      name: "InputError",
      message: /cannot write the core/,
    });
  },
);
