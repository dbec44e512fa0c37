/** Every way for a Guest to die, with the original's words. */

import assert from "node:assert/strict";
import { testWith } from "../support/tools.ts";
import { create, type Dialect, DIALECTS, WAIT } from "./guest.ts";

const PTE = "paging; movl $FRAME + 7, USER_PTE";
/** The Guest is at `here` when it traps. */
const HERE = ".org 0x400, 0x90; here:";

type Case = [message: string, source: string];

const IN_BOTH: Case[] = [
  ["hypercall 9 before INIT", "hcall SET_CLOCKEVENT, data"],
  ["already have lguest_data", "init; init"],
  ["already have lguest_data", "init; queue 0, INIT, data; hcall FLUSH_ASYNC"],
  ["bad guest page 007fff00", "hcall INIT, 0x7fff00"],
  ["bad syscall vector", "movl $0x81, syscall_vec; init"],
  ["bad kernel address 0xffc00000", "movl $0xffc00000, kernel_address; init"],
  ["Bad hypercall 99", "init; hcall 99"],
  ["Bad hypercall -1", "init; queue 0, 0xffffffff; hcall FLUSH_ASYNC"],
  ["CRASH: no more", 'init; hcall SHUTDOWN, 1f, 1; 1: .asciz "no more"'],
  [`CRASH: ${"x".repeat(127)}`, "init; hcall SHUTDOWN, 1f, 1; 1: .fill 200, 1, 'x'"],
  ["bad read address 0x40000000 len 128", "init; hcall SHUTDOWN, 0x40000000, 1"],
  ["bad read address 0xfffffff0 len 24", "init; hcall LOAD_TLS, 0xfffffff0"],
  ["bad read address 0x7000000 len 4", "init; hcall NEW_PGTABLE, 0x7000000"],
  ["Setting idt entry 256", "init; hcall LOAD_IDT_ENTRY, 256"],
  ["bad IDT type 5", "init; gate 3, _start, 5"],
  ["bad stack segment 104", "init; hcall SET_STACK, 0x68, STACK, 1"],
  ["bad stack pages 3", "init; hcall SET_STACK, 0x69, STACK, 3"],
  ["bad stack page 0x400fff", "paging; hcall SET_STACK, 0x69, USER + 0x1000, 1"],
  ["bad stack page 0x3fffff", `${PTE}; hcall SET_STACK, 0x69, USER + 0x1000, 2`],
  [
    "bad stack page 0x400fff",
    `${PTE}; hcall SET_STACK, 0x69, USER + 0x1000, 1; andl $~2, USER_PTE; hcall FLUSH_TLB, 1`,
  ],
  ["unhandled trap 6 at 0x100400 (0x0)", `init; ${HERE} ud2`],
  ["unhandled trap 13 at 0x100400 (0x0)", `init; ${HERE} hlt`],
  ["unhandled trap 13 at 0x100400 (0x402)", `init; ${HERE} int $0x80`],
  ["unhandled trap 13 at 0x100400 (0xfa)", `paging; ring3 here; ${HERE} int $0x1f`],
  ["unhandled trap 14 at 0x100400 (0x400123)", `paging; ${HERE} mov USER + 0x123, %eax`],
  [
    "unhandled trap 256 at 0x100400 (0x0)",
    `
    init; segment 6, 0xffff, 0xcff200; mov $0x33, %eax; mov %eax, %gs
    mov $LOAD_TLS, %eax; mov $gdt, %ebx; mov $gdt, %edx; .org 0x3fe, 0x90; int $0x1f`,
  ],
  ["Bad address 0x401000", "paging; gate 6, _start; mov $USER + 0x1000, %esp; ud2"],
  ["bad page table entry", "paging; movl $0x7000007, USER_PTE; mov USER, %eax"],
  ["bad page table entry", "paging; movl $FRAME + 0x87, USER_PTE; mov USER, %eax"],
  ["bad page table entry", `${PTE}; mov USER, %eax; hcall SET_PTE, SPACE, USER, 0x7000027`],
];

const BAD_DIRECTORY = ["orl $0x80, USER_PDE", "movl $0x7000007, USER_PDE"]
  .map((damage) => `paging; ${damage}; mov USER, %eax`);

const IN_LAST: Case[] = [
  ["Bad hypercall 3", "init; hcall LOAD_GDT, gdt, 32"],
  ["Bad hypercall 17", "init; hcall NOTIFY"],
  ["too many gdt entries 32", "init; hcall LOAD_GDT_ENTRY, 32"],
  ["attempt to set pte into Switcher pages", "paging; hcall SET_PTE, SPACE, 0xffc00000"],
  ["unhandled trap 14 at 0x100400 (0xffc00000)", `paging; ${HERE} mov 0xffc00000, %eax`],
];

const CASES: Record<Dialect, Case[]> = {
  "2.6.24": [
    ...IN_BOTH.filter(([message]) => !message.startsWith("bad guest page")),
    ["bad guest page 40000000", "hcall INIT, 0x40000000"],
    ["Bad hypercall 18", "init; hcall LOAD_GDT_ENTRY"],
    ["too many gdt entries 33", "init; hcall LOAD_GDT, gdt, 33"],
    // The device page and the console's two rings end at 0x805000.
    ["bad read address 0x804fe8 len 24", "init; hcall LOAD_TLS, 0x804fe8"],
    ["Bad NOTIFY 0x805000", "init; hcall NOTIFY, 0x805000"],
    ["bad page table entry", "paging; movl $0x805007, USER_PTE; mov USER, %eax"],
    ["bad page table entry", "paging; movl $FRAME + 0xf, USER_PTE; mov USER, %eax"],
    ...BAD_DIRECTORY.map((source): Case => ["bad page directory entry", source]),
    ["attempt to access switcher pages", "paging; hcall SET_PTE, SPACE, 0xffc00000"],
    ["attempt to access switcher pages", "paging; movl $7, SPACE + 0xffc; mov 0xffc00000, %eax"],
    ["unhandled trap 13 at 0x100400 (0x0)", `init; ${HERE} cli`],
  ],
  "4.1": [
    ...IN_BOTH,
    ...IN_LAST,
    ...BAD_DIRECTORY.map((source): Case => ["bad page directory entry", source]),
    ["Bad hypercall 13", "paging; hcall SET_PMD"],
    ["Attempt to set pgd 1024/1024", "paging; hcall SET_PGD, SPACE, 1024"],
  ],
  "4.1 with PAE": [
    ...BAD_DIRECTORY.map((source): Case => ["bad page middle directory entry", source]),
    ["bad page directory entry", "paging; orl $2, SPACE + 24; mov KERNEL, %eax"],
    ["bad page table entry", `${PTE}; movl $1, USER_PTE + 4; mov USER, %eax`],
    ["bad page table entry", `${PTE}; mov USER, %eax; hcall SET_PTE, SPACE, USER, FRAME + 0x27, 1`],
    ["Attempt to set pgd 4/4", "paging; hcall SET_PGD, SPACE, 4"],
  ],
};

for (const dialect of DIALECTS) {
  testWith(["gcc"], `${dialect}: each kill has the original's message`, async () => {
    for (const [message, source] of CASES[dialect]) {
      await using vm = await create(dialect, `${source}\ndone`);
      vm.resume();
      const { reason } = await vm.wait(WAIT);
      assert.deepEqual([reason, vm.crash?.message], ["crash", message], source);
    }
  });
}

testWith(["gcc"], "a restart is a reboot, by hypercall or by port", async () => {
  const ways: [Dialect, string][] = [
    ["4.1", "hcall SHUTDOWN, 0x40000000, 2"],
    ["2.6.24", "mov $0xfe, %al; out %al, $0x64"],
  ];
  for (const [dialect, source] of ways) {
    await using vm = await create(dialect, `init; ${source}; ud2`);
    vm.resume();
    assert.equal((await vm.wait(WAIT)).reason, "reboot");
    assert.equal(vm.crash, undefined);
  }
});
