/** Shadow page tables, as the Guest and as a script see them. */

import assert from "node:assert/strict";
import { testWith } from "../support/tools.ts";
import {
  create,
  DIALECTS,
  finish,
  frame,
  helpers,
  KERNEL,
  run,
  space,
  USER,
  WAIT,
} from "./guest.ts";

const modules = [helpers];
const map = (pte, index, flags = 7) => `movl $${frame(index) + flags}, ${pte}`;

for (const dialect of DIALECTS) {
  const test = (name, body) => testWith(["gcc"], `${dialect}: ${name}`, body);
  const pae = dialect.endsWith("PAE");

  test("a page is shadowed on first use, and accessed and dirty are written back", async () => {
    await using vm = await create(
      dialect,
      `
      paging; ${map("USER_PTE", 1)}; hcall 100
      note USER; note USER_PTE; hcall 100
      movl $5, USER; note USER_PTE; note USER_PDE; done`,
      { modules },
    );
    await vm.run(WAIT);
    assert.equal(vm.mmu.walk(USER).mode, pae ? "pae" : "2-level");
    assert.equal(vm.mmu.translate(USER), frame(1));
    assert.equal(vm.lguest.shadowAt(USER), undefined);
    await vm.run(WAIT);
    assert.deepEqual(vm.lguest.shadowAt(USER + 4), {
      address: USER,
      physical: frame(1),
      writable: false,
      user: true,
      pinned: false,
      stale: false,
      guest: { physical: frame(1), flags: ["present", "writable", "user", "accessed"] },
    });
    const { shadowFaults } = vm.lguest.stats();
    assert.deepEqual(await finish(vm), [1, frame(1) + 0x27, frame(1) + 0x67, space(0) + 0x2007]);
    assert.equal(vm.lguest.shadowAt(USER).writable, true);
    assert.ok(vm.lguest.stats().shadowFaults > shadowFaults);
    assert.equal(vm.lguest.stats().reflectedTraps, 0);
  });

  test("an entry goes stale until the Guest owns up", async () => {
    await using vm = await create(
      dialect,
      `
      paging; ${map("USER_PTE", 1)}; note USER; ${map("USER_PTE", 2)}; note USER; hcall 100
      hcall SET_PTE, SPACE, USER, 0; note USER; done`,
      { modules },
    );
    await vm.run(WAIT);
    const stale = vm.lguest.shadow().directories[0].entries.filter((entry) => entry.stale);
    assert.deepEqual(
      stale.map(({ address, physical, guest }) => [address, physical, guest.physical]),
      [[USER, frame(1), frame(2)]],
    );
    assert.deepEqual(await finish(vm), [1, 1, 2]);
    assert.equal(vm.lguest.shadowAt(USER).stale, false);
  });

  test("each flush drops what it should, and no more", async () => {
    const flushes = [
      ["hcall FLUSH_TLB, 0", true, false],
      ["hcall FLUSH_TLB, 1", true, true],
      ["hcall SET_PTE, SPACE + NEXT_SPACE, USER", false, false],
      ["hcall SET_PTE, SPACE + NEXT_SPACE, KERNEL", false, true],
      [`hcall SET_PGD, SPACE, ${pae ? 0 : 1}`, true, false],
      [`hcall SET_PGD, SPACE, ${pae ? 3 : 768}`, false, true],
      ["hcall SET_PGD, SPACE, 2", false, false],
      ...pae
        ? [
          ["hcall SET_PMD, SPACE + 0x3000, 2", true, false],
          ["hcall SET_PMD, SPACE + 0x3000, 3", false, false],
          ["hcall SET_PMD, 0xa000, 0", false, true],
        ]
        : [],
    ];
    const both = (index) => `${map("USER_PTE", index)}; ${map("KERNEL_PTE", index)}`;
    const seen = await run(
      dialect,
      `paging\n${
        flushes.map(([flush]) => `
      ${both(1)}; hcall FLUSH_TLB, 1; mov USER, %eax; mov KERNEL, %eax
      ${both(2)}; ${flush}; note USER; note KERNEL`).join("")
      }\ndone`,
    );
    assert.deepEqual(
      seen,
      flushes.flatMap(([, ...dropped]) => dropped.map((gone) => gone ? 2 : 1)),
    );
  });

  test("four directories are cached, and share the kernel's half", async () => {
    const visit = (index) => `hcall NEW_PGTABLE, ${space(index)}; note USER; note KERNEL`;
    const maps = [0, 1, 2, 3, 4].map((index) => map(space(index) + 0x2000, index));
    await using vm = await create(
      dialect,
      `
      init; ${maps.join(";")}; ${map("KERNEL_PTE", 5, 3)}
      ${[0, 1, 2, 3].map(visit).join(";")}; hcall 100
      ${[0, 1].map(visit).join(";")}; hcall 100; ${visit(4)}; done`,
      { modules },
    );
    await vm.run(WAIT);
    const { shadowFaults } = vm.lguest.stats();
    await vm.run(WAIT);
    assert.equal(vm.lguest.stats().shadowFaults, shadowFaults);
    assert.deepEqual(await finish(vm), [0, 1, 2, 3, 0, 1, 4].flatMap((index) => [index, 5]));
    const { current, kernel, directories } = vm.lguest.shadow();
    assert.deepEqual([current, vm.regs.cr3], [space(4), space(4)]);
    assert.deepEqual(directories.map(({ root }) => root), [4, 1, 0, 3].map(space));
    assert.deepEqual(kernel.map(({ address, user }) => [address, user]), [[KERNEL, false]]);
  });

  test("a change to a sleeping address space is seen when it wakes", async () => {
    // 2.6.24 sends no notice of one.
    const seen = await run(
      dialect,
      `
      paging; ${map("USER_PTE", 1)}; note USER; hcall NEW_PGTABLE, SPACE + NEXT_SPACE
      ${map("USER_PTE", 2)}; .if !OLD; hcall SET_PTE, SPACE, USER; .endif
      hcall NEW_PGTABLE, SPACE; note USER; done`,
    );
    assert.deepEqual(seen, [1, 2]);
  });

  test("a real fault reaches the Guest with its address and cause", async () => {
    const seen = await run(
      dialect,
      `
      paging; gate 14, fault
      mov $1f, %ebp; mov USER + 1, %eax
      1: ${map("USER_PTE", 1, 1)}; note USER; mov $1f, %ebp; movl $0, USER + 2
      1: ${map("USER_PTE", 1, 3)}; movl $1, USER; ${map("KERNEL_PTE", 1, 7)}
      mov $1f, %ebp; ring3 2f; 2: mov USER + 3, %eax
      1: mov $1f, %ebp; ring3 2f; 2: movl $0, KERNEL
      1: done
      fault: note fault_address; note (%esp); mov $STACK, %esp; jmp *%ebp`,
    );
    assert.deepEqual(seen, [USER + 1, 0, 1, USER + 2, 3, USER + 3, 5, KERNEL, 7]);
  });

  test("the kernel's stack stays shadowed through every flush", async () => {
    await using vm = await create(
      dialect,
      `
      paging; ${map("KERNEL_PTE", 1, 3)}; ${map("KERNEL_PTE + ENTRY", 2, 3)}
      hcall SET_STACK, 0x69, KERNEL + 0x2000, 2; note KERNEL_PTE
      hcall FLUSH_TLB, 1; hcall SET_PTE, SPACE, KERNEL; done`,
    );
    assert.deepEqual(await finish(vm), [frame(1) + 0x63]);
    assert.deepEqual(
      vm.lguest.shadow().kernel.map(({ address, pinned, writable }) => [address, pinned, writable]),
      [[KERNEL, true, true], [KERNEL + 0x1000, true, true]],
    );
  });
}

testWith(["gcc"], "4.1: the Host's page cannot be reached by its physical address", async () => {
  const seen = await run(
    "4.1",
    `
    paging; gate 0, _start; movl $MEMORY + 0xff007, USER_PTE
    note USER; movl $0, USER + 0x864; hcall FLUSH_TLB, 1; mov $0x61, %eax; lar %eax, %eax
    note %eax; done`,
  );
  assert.deepEqual(seen, [0xffffffff, 0xcfbb00]);
});

testWith(["gcc"], "a hot loop in a Guest runs in the compiled tier", async () => {
  await using vm = await create("4.1", "paging; mov $3000000, %ecx; 1: incl 0x3000; loop 1b; done");
  await finish(vm);
  const { hotInstructions, coldInstructions } = vm.cpu.stats();
  assert.ok(hotInstructions > 20 * coldInstructions);
});
