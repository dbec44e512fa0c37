/** The Switcher: start-up, hypercalls, traps, interrupts, segments and ports. */

import assert from "node:assert/strict";
import { testWith } from "../support/tools.ts";
import { ABIS, create, finish, helpers, MEMORY, notes, run, WAIT } from "./guest.ts";

const modules = [helpers];
const SPIN = "mov $200000, %ecx; 9: loop 9b";

for (const abi of ABIS) {
  const old = abi === "2.6.24";
  const test = (name, body) => testWith(["gcc"], `${abi}: ${name}`, body);

  test("the Guest starts at ring 1, and INIT fills lguest_data", async () => {
    await using vm = await create(
      abi,
      `
      init; note reserve_mem; note tsc_khz; note time
      .if OLD; note pgdir; .endif
      done`,
    );
    const { cpl, cs, ss, ds, es, fs, gs, eflags, esi, esp } = vm.regs;
    assert.deepEqual(
      [cpl, cs, ss, ds, es, fs, gs, eflags, esi, esp],
      [1, 0x61, 0x69, 0x69, 0x69, 0, 0, 0x202, 0, 0],
    );
    assert.equal(vm.lguest.abi, abi);
    assert.equal(vm.lguest.data(), undefined);
    const before = Math.floor(vm.clock.wallTime() / 1000);
    const [reserved, khz, seconds, pgdir] = await finish(vm);
    assert.deepEqual([reserved, khz, pgdir], [0x400000, 1e6, old ? MEMORY - 0x1000 : undefined]);
    assert.ok(seconds >= before && seconds <= vm.clock.wallTime() / 1000);
    assert.equal(vm.lguest.data().kernelAddress, 0xc0000000);
  });

  test("batched calls run in order before the next real one, and the ring wraps", async () => {
    const fill = Array.from({ length: 64 }, (_, at) => `queue ${(at + 2) % 64}, 42, ${at}`);
    await using vm = await create(
      abi,
      `
      init; queue 0, 42, 1, 2, 3; queue 1, TS, 0; queue 3, 42, 9
      note statuses; hcall 42, 4, 5, 6; note %eax; note statuses
      ${fill.join("\n")}
      hcall FLUSH_ASYNC; note %eax; done`,
    );
    const calls = [], trace = [];
    vm.hypercalls.register(42, "ANSWER", ({ args }) => calls.push(args.slice(0, 3)) && args[0] + 1);
    vm.on("hypercall", (call) => trace.push(vm.lguest.decode(call)));
    assert.deepEqual(await finish(vm), [0x00ff0000, 5, 0x00ffffff, 0]);
    assert.deepEqual(calls, [[1, 2, 3], [4, 5, 6], ...fill.map((_, at) => [at, 0, 0])]);
    assert.equal(trace[2], "TS(set=0x0) [batched]");
    assert.match(trace[3], /^ANSWER\(0x4, 0x5, 0x6(, 0x0)?\)$/);
    const { exits, hypercalls, batchedHypercalls } = vm.lguest.stats();
    assert.deepEqual([exits, batchedHypercalls, hypercalls.ANSWER, hypercalls.TS], [4, 66, 66, 1]);
  });

  test("a trap gate is direct, and an interrupt gate is reflected and disables", async () => {
    await using vm = await create(
      abi,
      `
      paging; gate 0x80, handler, 0xf, 3; gate 3, handler, 0xe, 3; gate 4, last, 0xf, 3
      movl $0x200, irq_enabled; ring3 user
      user: int $0x80; int3; note irq_enabled; movl $0, irq_enabled; int $0x80; int $4
      handler: note %esp; note irq_enabled; note 4(%esp); note 12(%esp); note 16(%esp)
        mov 8(%esp), %eax; and $0x200, %eax; note %eax
        pushf; pop %eax; and $0x200, %eax; note %eax; return
      last: done`,
    );
    const entry = (now, was) => [0x7000 - 20, now, 0x73, 0x6800, 0x7b, was, 0x200];
    const seen = await finish(vm);
    seen[8 + 6] &= 0x200;
    seen[7 + 1] &= 0x200;
    assert.deepEqual(seen, [...entry(0x200, 0x200), ...entry(0, 0x200), 0x200, ...entry(0, 0)]);
    const { directTraps, reflectedTraps } = vm.lguest.stats();
    assert.deepEqual([directTraps, reflectedTraps], [3, 1]);
    assert.deepEqual(
      vm.lguest.idt().map(({ vector, type, dpl, path }) => [vector, type, dpl, path]),
      [[3, "interrupt", 3, "reflected"], [4, "trap", 3, "direct"], [128, "trap", 3, "direct"]],
    );
  });

  test("the Host's own vectors are ignored, and a gate can be taken away", async () => {
    await using vm = await create(
      abi,
      `
      init; .irp vector, 2, 8, 15, 31; gate \\vector, _start, 5; .endr
      gate 6, _start; gate 14, _start, 0xf; hcall LOAD_IDT_ENTRY, 6; done`,
    );
    await finish(vm);
    assert.deepEqual(vm.lguest.idt(), [
      { vector: 14, handler: 0x100000, type: "trap", dpl: 0, path: "reflected" },
    ]);
  });

  test("TS makes the FPU trap until it is cleared", async () => {
    const seen = await run(
      abi,
      `
      init; gate 7, absent, 0xf; fninit; note $1; hcall TS, 8; fld1; fistpl 0x3000; note 0x3000
      xorps %xmm0, %xmm0; done
      absent: note $7; hcall TS, 0; return`,
    );
    assert.deepEqual(seen, [1, 7, 1]);
  });

  test("an interrupt waits for the flag, the mask and a gate, and the lowest goes first", async () => {
    const seen = await run(
      abi,
      `
      init; gate 33, one; gate 35, three; gate 36, four; movl $8, blocked
      hcall 101, 4; hcall 101, 3; hcall 101, 2; hcall 101, 1; ${SPIN}; note $100
      movl $0x200, irq_enabled; ${SPIN}; note $101
      movl $0, blocked; ${SPIN}; note $102
      gate 34, two; note $103; done
      one: note $1; return
      two: note $2; return
      three: note $3; return
      four: note $4; return`,
      { modules },
    );
    assert.deepEqual(seen, [100, 1, 4, 101, 3, 102, 2, 103]);
  });

  test("no interrupt comes in the no-IRQ range", async () => {
    // The last ABI's range is one instruction, so that one loops.
    const seen = await run(
      abi,
      `
      movl $quiet, noirq; .if OLD; movl $loud, noirq + 4; .endif
      init; gate 33, handler; hcall 101, 1; mov $300000, %ecx; movl $0x200, irq_enabled
      quiet: loop quiet
      loud: jmp loud
      handler: note %ecx; done`,
      { modules },
    );
    assert.deepEqual(seen, [0]);
  });

  test("HALT sleeps until the clock fires, and enables interrupts", async () => {
    await using vm = await create(
      abi,
      `
      init; gate 32, tick; movl $0, time
      hcall SET_CLOCKEVENT, 1000; hcall SET_CLOCKEVENT, 0; hcall SET_CLOCKEVENT, 0xffffffff
      hcall 100; hcall SET_CLOCKEVENT, 20000000; hcall HALT; ud2
      tick: mov 8(%esp), %eax; and $0x200, %eax; note %eax; note irq_enabled; note time; done
    `,
      { modules, clock: "virtual" },
    );
    await vm.run(WAIT);
    const start = vm.clock.now();
    const [was, now, seconds] = await finish(vm);
    assert.deepEqual([was, now, seconds], [0x200, 0, Math.floor(vm.clock.wallTime() / 1000)]);
    assert.equal(Math.floor((vm.clock.now() - start) / 1e6), 20);
    assert.equal(vm.lguest.stats().interrupts, 1);
  });

  test("a blocked line does not end a halt, and a script's does", async () => {
    await using vm = await create(
      abi,
      `
      init; gate 33, wrong; gate 37, right; movl $2, blocked; hcall 101, 1; hcall HALT
      wrong: ud2
      right: done`,
      { modules },
    );
    using _ = vm.on("idle", () => vm.pause());
    await vm.run(WAIT);
    assert.deepEqual([vm.lguest.data().halted, vm.lguest.data().pendingInterrupts], [true, 2]);
    vm.irq(5);
    await finish(vm);
  });

  test("descriptors are fixed up, and a change reaches a loaded segment", async () => {
    await using vm = await create(
      abi,
      `
      paging; segment 27, 0x1000ffff, 0xcf9205; segment 16, 0xffff, 0xcf9200
      mov $27 * 8, %eax; mov %eax, %fs; note %fs:0
      hcall LOAD_TLS, first; mov $7 * 8 + 3, %eax; mov %eax, %gs; note %gs:0
      hcall LOAD_TLS, second; note %gs:0; done
      first: .long 0, 0, 0x2000ffff, 0xcff205, 0, 0
      second: .long 0, 0, 0x3000ffff, 0xcff205, 0, 0`,
    );
    assert.deepEqual(await finish(vm), [1, 2, 3]);
    const bySlot = new Map(vm.lguest.gdt().map(({ index, kind, dpl }) => [index, [kind, dpl]]));
    assert.deepEqual([7, 12, 16, 27].map((slot) => bySlot.get(slot)), [
      ["data", 3],
      ["code", 1],
      ["system", 0],
      ["data", 1],
    ]);
  });

  test("ring 1 gets its port instructions done, and ring 3 does not", async () => {
    await using vm = await create(
      abi,
      `
      paging; gate 13, refused
      mov $0x12345678, %eax; in $0x61, %al; note %eax
      mov $0x500, %edx; in %dx, %ax; note %eax; in %dx, %eax; note %eax
      out %al, %dx; out %ax, %dx; out %eax, %dx; out %al, $0x80
      xor %eax, %eax; in $0x64, %al; note %eax
      .if !OLD; cli; .endif
      ring3 user
      user: in $0x61, %al
      refused: note (%esp); note 8(%esp); done`,
    );
    const written = [];
    vm.bus.mapPorts(0x500, 1, { read: () => 0xaabbccdd, write: (...all) => written.push(all[2]) });
    assert.deepEqual(await finish(vm), [
      0x123456ff,
      0x1234ccdd,
      0xaabbccdd,
      old ? 0xff : 1,
      0,
      0x73,
    ]);
    assert.deepEqual(written, [0xdd, 0xccdd, 0xaabbccdd]);
    assert.equal(vm.lguest.stats().emulated, old ? 8 : 9);
  });

  test("the Guest cannot reach ring 0, or write the Host's tables", async () => {
    // Each attempt faults, and the handler goes on to the next.
    const attempts = [
      "sgdt 0x3000; mov 0x3002, %eax; movl $0, 0x64(%eax)",
      "sidt 0x3000; mov 0x3002, %eax; jmp *%eax",
      "lgdt 0x3000",
      "mov %eax, %cr3",
      "sysenter",
      "segment 10, 0xffff, 0xcf9a00; ljmp $0x50, $_start",
      "segment 20, 0x500000, 0xec00; lcall $0xa3, $0",
      "segment 21, 0x40000067, 0xe900; ljmp $0xab, $0",
    ];
    await using vm = await create(
      abi,
      `
      paging; .irp vector, 10, 11, 13, 14; gate \\vector, handler; .endr
      ${attempts.map((attempt) => `mov $1f, %ebp; ${attempt}; ud2; 1:`).join("\n")}
      done
      handler: note 8(%esp); mov $STACK, %esp; jmp *%ebp`,
    );
    assert.deepEqual(await finish(vm), attempts.map(() => 0x61));
  });

  test("a fork carries on exactly as the original does", async () => {
    await using vm = await create(
      abi,
      `
      paging; gate 32, tick; movl $FRAME + 0x1007, USER_PTE; note USER
      movl $FRAME + 0x2007, USER_PTE; queue 0, TS; hcall SET_CLOCKEVENT, 50000; hcall 100
      queue 1, 101, 0; note USER; mov $0, %ecx
      1: inc %ecx; cmp $100000, %ecx; jne 1b; movl $0x200, irq_enabled
      2: inc %ecx; jmp 2b
      tick: note %ecx; done`,
      { modules, clock: "virtual", seed: 1 },
    );
    await vm.run(WAIT);
    await using copy = await vm.fork();
    assert.deepEqual(copy.lguest.shadow(), vm.lguest.shadow());
    // The stale entry is part of the state. The original goes in uneven steps.
    for (let step = 1; step < 300; step += 7) await vm.step(step, WAIT);
    assert.deepEqual(await finish(copy), await finish(vm));
    assert.deepEqual(notes(copy).slice(0, 2), [1, 1]);
    assert.deepEqual(copy.lguest.stats(), vm.lguest.stats());
    assert.equal(copy.instructions, vm.instructions);
  });

  test("a script can wrap each of the Host's roles", async () => {
    const counts = { fill: 0, run: 0, dispatch: 0 };
    const wrap = (role, method) => ({
      name: `counting-${role}`,
      provides: [role],
      needs: [role],
      setup(vm) {
        const inner = vm[role];
        vm.provide(role, {
          ...inner,
          [method]: (...all) => ++counts[method] && inner[method](...all),
        });
      },
    });
    const wrappers = [wrap("mmu", "fill"), wrap("switcher", "run"), wrap("hypercalls", "dispatch")];
    assert.deepEqual(await run(abi, "paging; note $1; done", { modules: wrappers }), [1]);
    assert.equal(counts.dispatch, 3);
    assert.ok(counts.fill > 0 && counts.run >= 3);
  });
}

testWith(["gcc"], "4.1: irq_pending tells the Guest to ask for what it missed", async () => {
  const seen = await run(
    "4.1",
    `
    init; gate 33, handler; hcall 101, 1; ${SPIN}; note irq_pending
    movl $0x200, irq_enabled; hcall SEND_INTERRUPTS; note irq_pending; done
    handler: note $1; return`,
    { modules },
  );
  assert.deepEqual(seen, [0x200, 1, 0]);
});
