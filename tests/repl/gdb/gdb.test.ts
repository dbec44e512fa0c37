import assert from "node:assert/strict";
import { demoGuest, linuxGuest, Vm } from "../../../mod.ts";
import { serveGdb } from "../../../repl/gdb/server.ts";
import { APT, PATIENCE } from "../../linux/shell.ts";
import { assertInOrder, gdb } from "../../support/gdb.ts";
import { assemble } from "../../support/guest.ts";
import { testWith } from "../../support/tools.ts";

const DEMO_ELF = `${import.meta.dirname}/../../../examples/guest/guest.elf`;

async function debug(vm, commands, ...args) {
  const monitor = (line) => `heard ${line}`;
  await using server = await serveGdb(vm, { port: 0, monitor });
  const output = await gdb([`target remote 127.0.0.1:${server.port}`, ...commands], ...args);
  await server.detached();
  return output;
}

testWith(["gdb"], "gdb drives the bundled guest", async () => {
  await using vm = await Vm.create(demoGuest());
  vm.console.write("echo hello\nsleep 30\npoweroff\n");
  const output = await debug(vm, [
    ...["break kernel_main", "continue", "next", "p $cs & 3"],
    ...["watch ticks", "hbreak do_echo", "disable 2", "continue", "bt", "p rest"],
    ...["set var rest[0] = 'j'", "monitor regs now", "p strlen(rest)", "enable 2", "continue"],
    ...["delete", "continue"],
  ], DEMO_ELF);
  assertInOrder(output, [
    /Breakpoint 1, kernel_main \(/,
    /\$1 = 1/,
    /Breakpoint 3, do_echo/,
    /#\d .* shell \(\)[^]*#\d .* kernel_main \(/,
    /\$2 = .*"hello"/,
    /heard regs now/,
    /\$3 = 5/,
    /Old value = \d+\nNew value = \d+/,
    /exited normally/,
  ]);
  assert.match(vm.console.text, /jello/);
  assert.equal(vm.exit.reason, "poweroff");
});

testWith(["gdb"], "gdb goes back from a crash to the write that caused it", async () => {
  await using vm = await Vm.create({ ...demoGuest(), history: true });
  vm.console.write("crash overflow\n");
  const output = await debug(vm, [
    ...["continue", "watch -l visitor.greet", "reverse-continue", "bt", "delete"],
    ...["set $here = $pc", "reverse-stepi 3", "stepi 3", "p $pc == $here"],
    ...["break kernel_main", "reverse-continue", "reverse-continue"],
  ], DEMO_ELF);
  assertInOrder(output, [
    /The guest crashed: /,
    /SIGSEGV/,
    /Old value = .*\nNew value = /,
    /#0 .*memcpy [^]*sign_in [^]*crash_overflow/,
    /\$1 = 1/,
    /Breakpoint 2, kernel_main/,
    /No more reverse-execution history/,
  ]);
});

testWith(["gcc", "gdb"], "gdb hears of each watchpoint where they overlap", async () => {
  const kernel = await assemble("movl $5, 0x200008; ud2", { multiboot: true });
  await using vm = await Vm.create({ kernel, memory: "4M" });
  const watches = ["watch *(int (*)[4])0x200000", "watch *(int *)0x200008"];
  const output = await debug(vm, [...watches, "continue"]);
  assertInOrder(output, [/New value = \{0, 0, 5, 0\}/, /New value = 5/]);
});

testWith([...APT, "gdb"], "gdb drives Linux", async () => {
  await using vm = await Vm.create(await linuxGuest());
  const at = (name) => `0x${vm.symbols.address(name).toString(16)}`;
  vm.console.write("sync\n");
  const output = await debug(vm, [
    ...[`hbreak *${at("start_kernel")}`, "continue", "p/x $pc", "p $cr0 >> 31", "delete"],
    ...[`break *${at("ksys_sync")}`, "continue", "p/x $pc", "x/2i $pc", "stepi 2", "x/x 0"],
    ...["delete", "rwatch -l *(int *)$esp", "continue", "detach"],
  ]);
  assertInOrder(output, [
    new RegExp(`\\$1 = ${at("start_kernel")}`),
    /\$2 = 1/,
    new RegExp(`\\$3 = ${at("ksys_sync")}`),
    /push +%ebp/,
    /Cannot access memory at address 0x0/,
    /Hardware read watchpoint 3.*\n\nValue = /,
    /detached/,
  ]);
  assert.deepEqual(vm.hooks.list(), []);
  assert.equal(vm.state, "running");
  assert.equal((await vm.exec("echo alive", PATIENCE)).stdout, "alive\n");
});

testWith(["gcc", "gdb"], "a step holds a waiting interrupt, unless it is told not to", async () => {
  const kernel = await assemble(`
    mov $0x90000, %esp; lidt pointer
    mov $0x11, %al; out %al, $0x20; mov $0x20, %al; out %al, $0x21
    mov $4, %al; out %al, $0x21; mov $1, %al; out %al, $0x21; mov $0xdf, %al; out %al, $0x21
    mov $handler, %eax; mov %ax, gate; shr $16, %eax; mov %ax, gate + 6; mov %cs, gate + 2
    fninit; fld1; xor %ecx, %ecx; sti; nop
    count: .rept 10; inc %ecx; .endr; jmp count
    handler: inc %edx; jmp handler
    pointer: .word 0x7ff; .long gate - 8 * 0x25
    gate: .word 0, 0, 0x8e00, 0`);
  await using vm = await Vm.create({ kernel, memory: "4M" });
  vm.breakpoint("count", { once: true });
  await vm.run();
  vm.regs.edx = 0;
  vm.irq(5);
  const output = await debug(vm, [
    ...["stepi 5", "p $ecx", "p $edx", "p $eflags", "p $st0", "p/x $ftag"],
    ...["set $xmm1.v4_int32[2] = 7", "set $ebx = -2", "monitor step-interrupts on", "stepi 4"],
    ...["p $edx > 0", "kill"],
  ]);
  assertInOrder(output, [/= 5\n/, /= 0\n/, /\bIF\b/, /= 1\n/, /= 0x3fff/, /\$6 = 1\n/]);
  assert.equal(vm.regs.ebx, 0xfffffffe);
  assert.equal(vm.cpu.floatState()[160 + 16 + 8], 7);
  assert.equal(vm.exit.reason, "killed");
});

Deno.test("an interrupt pauses; bad packets get errors; what is not gdb is dropped", async () => {
  await using vm = await Vm.create({ memory: "1M" });
  await using server = await serveGdb(vm, { port: 0 });
  await assert.rejects(serveGdb(vm, { port: server.port }), {
    name: "InputError",
    message: /in use/,
  });
  const connect = () => Deno.connect({ hostname: "127.0.0.1", port: server.port });
  const packet = (text) =>
    `$${text}#${Uint8Array.of([...text].reduce((sum, it) => sum + it.charCodeAt(0), 0)).toHex()}`;
  const encode = (text) => new TextEncoder().encode(text);

  const stranger = await connect();
  await stranger.write(encode(`POST / HTTP/1.1\r\n\r\n${packet("k")}`));
  assert.equal(await new Response(stranger.readable).text(), "");
  assert.equal(vm.state, "paused");

  using client = await connect();
  const exchanges = [
    [`${packet("c")}\x03`, `+${packet("T02")}`],
    ["$g#00", "-"],
    [packet("mffffffff,10"), `+${packet("E01")}`],
    [packet("mffffe,ffffffff"), `+${packet("0000")}`],
    [packet("M0,2:zz"), `+${packet("E01")}`],
    [packet("X10,2:}\x03}]"), `+${packet("OK")}`],
    [packet("m10,2"), `+${packet("237d")}`],
    [packet("pff"), `+${packet("E01")}`],
    [packet("Z9,0,1"), `+${packet("")}`],
  ];
  for (const [sent, wanted] of exchanges) {
    await client.write(encode(sent));
    let heard = "";
    for (const byte = new Uint8Array(1); heard.length < wanted.length && await client.read(byte);) {
      heard += String.fromCharCode(byte[0]);
    }
    assert.equal(heard, wanted, sent);
  }
  assert.equal(vm.state, "paused");
});
