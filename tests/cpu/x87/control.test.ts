import assert from "node:assert/strict";
import { Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { testWith } from "../../support/tools.ts";

// The host cannot run virtual-8086 code, so the layouts here are those of Intel's manual.
testWith(["gcc"], "in virtual-8086 mode an environment has linear addresses", async () => {
  const kernel = await assemble(`
    mov $0x9000, %esp
    mov $code, %esi; mov $0x23450, %edi; mov $(end - code), %ecx; rep movsb
    push $0; push $0; push $0x5678; push $0; push $0; push $0x8000
    push $0x20002; push $0x2345; push $0
    iret
    .code16
  code:
    flds 0x300
    fnstenvs 0
    fnstenvl 0x10
    fninit
    fldenvs 0
    fnstenvs 0x30
  1:jmp 1b
  end:
  `);
  await using vm = await Vm.create({ kernel, memory: "16M" });
  await vm.step(100);
  const read = (Words, at) => [...new Words(vm.memory.read(0x56780 + at, 28).slice().buffer)];

  const narrow = [0x037f, 0x3800, 0x7fff, 0x3450, 0x2106, 0x6a80, 0x5000];
  assert.deepEqual(read(Uint16Array, 0).slice(0, 7), narrow);
  assert.deepEqual(read(Uint32Array, 0x10).slice(3), [0xffff_3450, 0x2106, 0xffff_6a80, 0x5000]);
  assert.deepEqual(read(Uint16Array, 0x30).slice(0, 7), narrow);
});
