/** Guests that break what compiled code takes for granted. */

import assert from "node:assert/strict";
import { finish, onEachTier, POWER_OFF } from "./support.ts";

const ROUNDS = 20_000;
/** Large pages: the user's at 0, the supervisor's at 4 MiB, and the first again at 8 MiB. */
const PAGING = `
  movl $0x87, 0x1000; movl $0x400083, 0x1004; movl $0x87, 0x1008
  mov $0x1000, %eax; mov %eax, %cr3; mov $0x10, %eax; mov %eax, %cr4
  mov %cr0, %eax; or $0x80000000, %eax; mov %eax, %cr0`;
const ALIAS = 0x800000;

function endsWithEbx(name, source, expected) {
  onEachTier(name, `xor %ebx, %ebx; ${source}`, async (boot) => {
    await using vm = await boot();
    assert.equal((await finish(vm)).reason, "poweroff");
    assert.equal(vm.regs.ebx, expected >>> 0);
  });
}

endsWithEbx(
  "hot code that turns up at a second address knows where it is",
  `${PAGING}; mov $where, %esi; call repeat; add $${ALIAS}, %esi; call repeat
   sub $${ALIAS}, %esi; call repeat; ${POWER_OFF}
   repeat: mov $${ROUNDS}, %ecx; 1: call *%esi; add %eax, %ebx; loop 1b; ret
   .org 0x1000; where: call 2f; 2: pop %eax; sub $2b, %eax; ret`,
  ROUNDS * ALIAS,
);

endsWithEbx(
  "a function may move its caller's frame",
  `movl $1, 0x2000; movl $100, 0x3000; mov $0x2000, %ebp; mov $flip, %esi; mov $${ROUNDS}, %ecx
   1: add (%ebp), %ebx; push %ecx; push $0; call *%esi; pop %ecx; add (%ebp), %ebx
   call flop; add (%ebp), %ebx; loop 1b; ${POWER_OFF}
   flip: xor $0x1000, %ebp; ret $4
   flop: test $1, %cl; jz 2f; xor $0x1000, %ebp; 2: ret`,
  // Four turns read 1 100 100, 100 1 100, 100 1 1 and 1 100 1.
  ROUNDS / 4 * 606,
);

endsWithEbx(
  "a function that was taken in may move a loop's frame",
  `movl $1, 0x2000; movl $100, 0x3000; mov $0x2000, %ebp; mov $${ROUNDS}, %ecx
   1: add (%ebp), %ebx; call flip; loop 1b; ${POWER_OFF}
   flip: xor $0x1000, %ebp; ret`,
  ROUNDS / 2 * 101,
);

endsWithEbx(
  "the x87 may overwrite an MMX register",
  `mov $${ROUNDS}, %ecx; mov $5, %eax; fninit
   1: movd %eax, %mm0; fsub %st(0), %st(0)
   movd %mm0, %edx; add %edx, %ebx; inc %ebx; loop 1b; ${POWER_OFF}`,
  ROUNDS,
);

endsWithEbx(
  "a loop may never use the pointer that it would use on every turn",
  `${PAGING}; mov $${ROUNDS}, %edi; movl $3, 0x2000
   1: mov $0x2000, %esi; mov $4, %ecx; test $1, %edi; jz 2f; mov $0xdead0000, %esi; xor %ecx, %ecx
   2: jecxz 3f; add (%esi), %ebx; dec %ecx; jmp 2b
   3: dec %edi; jnz 1b; ${POWER_OFF}`,
  ROUNDS / 2 * 4 * 3,
);

endsWithEbx(
  "a small function may return elsewhere, or leave by a jump",
  `mov $${ROUNDS}, %ecx; mov $tail, %esi
   1: call outer; inc %ebx; loop 1b; ${POWER_OFF}
   outer: call inner; inc %ebx; ret
   inner: test $1, %cl; jz 2f; incl (%esp); 2: test $2, %cl; jz 3f; jmp *%esi; 3: ret
   tail: add $10, %ebx; ret`,
  ROUNDS * (1 + 1 / 2 + 10 / 2),
);

onEachTier(
  "a process that returns into its kernel's code gains nothing",
  `${PAGING}; mov $0x174, %ecx; mov $0x10, %eax; xor %edx, %edx; wrmsr
   inc %ecx; mov $0x90000, %eax; wrmsr; inc %ecx; mov $kernel, %eax; wrmsr
   mov $${ROUNDS}, %edi; mov $leave, %ebp
   kernel: mov 0x400000, %eax; mov $0x2000, %esi; mov $0x400000, %eax; dec %edi; cmovz %eax, %esi
   call *%ebp; mov (%esi), %eax; inc %ebx; sysenter
   leave: mov %esp, %ecx; mov $process, %edx; sysexit
   process: ret`,
  async (boot) => {
    await using vm = await boot();
    vm.regs.ebx = 0;
    const traps = [];
    vm.on("trap", ({ vector, address }) => traps.push([vector, address]));
    await finish(vm);
    assert.deepEqual([traps[0], vm.regs.ebx], [[14, 0x400000], ROUNDS - 1]);
    assert.equal(vm.cpu.stats().userEntries, ROUNDS);
  },
);

onEachTier(
  "on the virtual clock, rdtsc counts every instruction",
  `mov $${ROUNDS}, %ecx; xor %ebx, %ebx
   1: rdtsc; mov %eax, %esi; nop; rdtsc; sub %esi, %eax; add %eax, %ebx; loop 1b; ${POWER_OFF}`,
  async (boot) => {
    await using vm = await boot("16M", { clock: "virtual" });
    await finish(vm);
    assert.equal(vm.regs.ebx, ROUNDS * 3 * 2);
  },
);
