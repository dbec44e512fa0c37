/** The monitor commands, on the bundled guest. */

import assert from "node:assert/strict";
import { scratchFolder } from "../support/tools.ts";
import { converse, ringside } from "./cli.ts";

const PROMPT = 'expect "guest# "';
const BOOT = [`output off\n${PROMPT}`, /^$/];
const tell = (line) => `send ${line}\n${PROMPT}`;

Deno.test("the Host's side: hypercalls, shadow tables, gates, segments and counters", async () => {
  await converse(["--clock", "virtual"], [
    BOOT,
    [
      `trace hypercalls\n${tell("batch 2")}\ntrace off`,
      /hypercall SET_PTE\(.*0xe0002000.*\[batched\]\nhypercall FLUSH_ASYNC/,
    ],
    [
      `trace traps irqs\n${tell("run heap")}\ntrace off`,
      /exception 14 \(0x6\) on 0x40007000 at 0x08048\w+ <touch_heap\+/,
    ],
    [`trace hypercalls\n${tell("sleep 1000")}\ntrace off`, /\(\d{3,} repeats of the lines above/],
    [tell("stale"), /^$/],
    ["pause", /^paused at 0xc01\w+ <\w+.*> after/],
    ["shadow 0xe0000000", /\n1 +0xe0000000 +0x0010\w+ +0x0010\w+ .*STALE$/],
    ["shadow", /^the kernel's.*\n[^]*\n {2}\d+ +0xc0101000 [^]*STALE[^]*directory .*\(current\)/],
    ["shadow 0", /no shadow entry/],
    ["idt", /0x0e +interrupt +\d +reflected .*\n[^]*0x80 +trap +3 +direct .*<syscall_stub>/],
    ["gdt", /\n12 +0x61 +code +1 [^]*\n14 +0x73 +code +3 /],
    ["hypercalls", /\n1 +LGUEST_INIT +1\n/],
    ["stats", /instructions +[1-9][^]*shadow faults +[1-9][^]*direct traps +[1-9]/],
  ]);
});

Deno.test("rings, stalls, findings and faults", async () => {
  const { stderr } = await converse(["--clock", "virtual"], [
    BOOT,
    [
      `trace blk0\n${tell("read 5")}\ntrace off`,
      /^blk0 queue 0: notified\n.*used head 0: read 1 sector.* at 5.*\n.*interrupt sent$/,
    ],
    [tell("bug silent"), /^$/],
    [
      "ring blk0 requests",
      /\n {4}0 \[u P \. \. \. \. \. \.\]\n {9}\^ used index 1\n {11}\^ avail index 2\n[^]* r 16 -> /,
    ],
    ["why blk0", /^\w+: blk0 queue 0: .*notif/],
    ["fault", /^no fault.*kinds are\n {2}fail\n/],
    ['fault blk0 fail match="read 1" count=1+1', /^blk0: fail match="read 1" count=2 \(0 hits\)$/],
    [`${tell("read")}\nvm.console.text.includes("reports an error")`, /^true$/],
    ["fault", /\(1 hit\)$/],
    [`fault blk0 off\nfault blk0 hold\n${tell("read")}\nring blk0`, /\[u F \.[^]*fault: hold/],
    [`fault blk0 off\n${tell("bug loop")}\nfindings`, /^error: blk0.*\[descriptor-loop, eip .*</],
    ["ring blk0", /breaks descriptor-loop/],
  ]);
  assert.match(stderr, /^\[error: blk0 queue 0: .*descriptor-loop.*\]\n$/);
});

Deno.test("breakpoints, symbols, and from a crash back to its cause", async () => {
  await using folder = await scratchFolder();
  const { stderr } = await converse(["--paused", "--history", "--clock", "virtual"], [
    ["output off\nbreak traps_init", /^breakpoint 1 /],
    ["delete\nbreak irq_attach if vm.mmu.read(esp + 4, 1)[0] > 0", /^breakpoint 2 at irq_attach/],
    ["wait", /^paused at 0x\w+ <irq_attach> /],
    ["bt", /^#0 +0x\w+ +irq_attach\n#1 .*virtio_start\+[^]*kernel_main/],
    ["break", /^breakpoint 2 at irq_attach.* 1 hit$/],
    ["dis kernel_main 40", /^0x\w+ <kernel_main> +55 +push ebp\n[^]*call .*paging_init/],
    ["x old_page 3", /^0x\w+ {2}6f 6c 64 {2}\|old\| {2}old_page$/],
    ["x old_page+esp-esp+1 1", /\|l\| {2}old_page\+0x1$/],
    ["step 2\nback 2", /<irq_attach\+0x3>.*\n0x\w+ <irq_attach> +55 /],
    ["step\ntrace instructions\nstep 2\ntrace off", /\+0x1> {2}mov ebp, esp\n.*\+0x3> {2}sub esp/],
    ["const o = { a: 1 }\ndelete o.a\ndelete 2\nbreak", /^true\nno breakpoints/],
    [`${PROMPT}\nsend run primes\nbreak process_exit\nprofile 60`, /hot tier[^]*count_primes/],
    ["delete\nsend crash overflow\nwait\ncrash", /^Crash: CRASH: page fault[^]*Backtrace/],
    [`dump "${folder.path}/core"`, /^wrote /],
    ["watch visitor+8 4 write\nreverse", /^watchpoint.*\npaused at .*<memcpy\+/],
    ["bt", /sign_in/],
  ]);
  assert.match(stderr, /^\[breakpoint 2.*irq_attach/);
  assert.deepEqual((await Deno.readFile(`${folder.path}/core`)).slice(1, 4).toHex(), "454c46");
});

Deno.test("a command that cannot work says what would", async () => {
  const failures = [
    ["break page_i", /page_in\b/],
    ["break page_in when 1", /follows if/],
    ["delete 7", /nothing has the number 7/],
    ["trace blk7", /choose from .*blk0.*hypercalls/],
    ["fault blk0 explode", /explode.*fail/],
    ["fault blk0 delay 5", /count=1/],
    ["back", /--history/],
    ["profile soon", /seconds/],
    ["exec true", /linuxGuest/],
    ["break kernel_main\nexpect never", /paused at .*<kernel_main>.* before it printed never/],
  ];
  const script = failures.map(([line]) => line).join("\n");
  const { code, stderr } = await ringside(["repl", "--paused", "--no-history"], script);
  const errors = stderr.split("\n").filter((line) => line.startsWith("line "));
  assert.deepEqual([code, errors.length], [1, failures.length], stderr);
  failures.forEach(([, message], index) => assert.match(errors[index], message));
});

Deno.test("--pause-on-finding stops at the driver's mistake", async () => {
  await converse(["--pause-on-finding"], [BOOT, ["send bug loop\nwait", /<virtqueue_notify/]]);
});

Deno.test("save writes what --restore goes on from", async () => {
  await using folder = await scratchFolder();
  const file = `${folder.path}/guest.snap`;
  await converse([], [BOOT, [`${tell("write 3 kept")}\nsave "${file}"`, /^wrote /]]);
  const { code, stdout } = await ringside(["run", "--restore", file], "read 3\npoweroff\n");
  assert.equal(code, 0);
  assert.match(stdout, /sector 3: "kept"/);
});
