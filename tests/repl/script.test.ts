import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { COMMANDS } from "../../repl/prompt/commands/all.ts";
import { scratchFolder, testWith } from "../support/tools.ts";
import { converse, ECHO, print, ringside, TRIPLE_FAULT, withKernel } from "./cli.ts";

const BARE = ["repl", "--platform", "pc"];

Deno.test("TypeScript runs statement by statement, and its declarations last", async () => {
  await using folder = await scratchFolder();
  await Deno.writeTextFile(`${folder.path}/lib.ts`, "export const n: number = 7; export default 8");
  // Each statement, with what it prints.
  const statements = [
    ["const a: number = await Promise.resolve(20), { b, c: [d = 1, ...e] } = { b: 2, c: [] }"],
    ["[a, b, d, e]", "[ 20, 2, 1, [] ]"],
    ["const a = 21; twice(a); function twice(n: number) { return 2 * n }"],
    ["twice(a)", "42"],
    ["_ + 1", "43"],
    ["class Box<T> {\n  constructor(readonly item: T) {}\n\n}"],
    ["new Box<string>(`one\nhelp`).item.length", "8"],
    ["enum Colour { Red, Green }"],
    ["interface Point {\n  x: number\n}"],
    ["{ green: Colour.Green, a }", "{ green: 1, a: 21 }"],
    ["/* a comment\n   of two lines */"],
    ["[1, // 二\n\t2]\n  .map((n) => -n)", "[ -1, -2 ]"],
    ["if (!a) {\n}\nelse console.log('else')", "else"],
    ["import eight, { n as seven } from './lib.ts'"],
    ["import * as path from 'node:path'"],
    ["[seven, eight, path.sep, (await import('./lib.ts')).n]", '[ 7, 8, "/", 7 ]'],
    ["for await (const n of [a]) console.log(await n + 1)", "22"],
    ["# a comment"],
    ["x = 5", "5"],
    ["x + 1", "6"],
    ["x", "5"],
    ["const process = 1, name = 2, location = 3; process + name + location", "6"],
    ["using last = { [Symbol.dispose]: () => console.log('disposed') }"],
    ["vm instanceof Vm", "true\ndisposed"],
  ];
  const script = statements.map(([source]) => source).join("\n");
  assert.deepEqual(await ringside(BARE, script, folder.path), {
    code: 0,
    stdout: statements.flatMap(([, printed]) => printed ? `${printed}\n` : []).join(""),
    stderr: "",
  });
});

Deno.test("a script runs the same whichever system saved it", async () => {
  const script = "const a = `é\n`\nirq 1\n\na.length\n";
  const windows = `\ufeff${script.replaceAll("\n", "\r\n")}`;
  const utf16 = Buffer.from(windows, "utf16le");
  for (
    const input of [windows, script.replaceAll("\n", "\r"), utf16, Buffer.from(utf16).swap16()]
  ) {
    assert.deepEqual(await ringside(BARE, input), { code: 0, stdout: "2\n", stderr: "" });
  }
});

Deno.test("a failing line is named, the rest runs, and the status is 1", async () => {
  const failures: [string, RegExp][] = [
    ["1 +* 2", /SyntaxError/],
    ["1 = 2", /SyntaxError/],
    ["'open", /Unterminated string/],
    ["rign blk0 0", /no command \(help lists them\)/],
    ["info registers", /no command \(try regs\)/],
    ["ring", /usage: ring DEVICE \[QUEUE\]/],
    ["ring blk0", /no device "blk0"/],
    ["x 1f00", /not a whole number.*0xc0100000/],
    ["x nowhere", /nowhere/],
    ["shadow", /pc board/],
    ["x 0x100000000", /not a 32-bit address/],
    ["x 0 1e9", /ask for 1 to/],
    ["irq 99", /no IRQ 99/],
    ["vm.regs.eaz = 1", /TypeError/],
    ["import { none } from 'node:path'", /no export named none/],
    ["throw 'a fit'", /Uncaught "a fit"/],
  ];
  const script = `${failures.map(([line]) => line).join("\n")}\n'alive'\nfoo(\n1,`;
  const { code, stdout, stderr } = await ringside(BARE, script);
  assert.deepEqual([code, stdout], [1, '"alive"\n']);
  const lines = stderr.trimEnd().split("\n");
  assert.equal(
    lines.pop(),
    `line ${failures.length + 2}: SyntaxError: the script ends in this statement`,
  );
  assert.equal(lines.length, failures.length);
  failures.forEach(([, message], index) => {
    assert(lines[index].startsWith(`line ${index + 1}: `), lines[index]);
    assert.match(lines[index], message);
  });
});

Deno.test("a stray rejection fails a script, and so does a wait that cannot end", async () => {
  const stray = await ringside(BARE, "void Promise.reject(new Error('stray'))");
  assert.deepEqual(stray, { code: 1, stdout: "", stderr: "line 1: Error: stray\n" });
  const stuck = await ringside(BARE, "await vm.console.expect('never')");
  assert.equal(stuck.code, 1);
  assert.match(stuck.stderr, /^ringside: .*is the guest paused\?\n$/);
});

Deno.test("the manual lists every command as help does", async () => {
  const manual = await Deno.readTextFile(new URL("../../docs/prompt.md", import.meta.url));
  const { stdout } = await ringside(BARE, "help\nquit\nthrow 1");
  for (const [name, { usage }] of COMMANDS) {
    const line = `${name} ${usage}`.trim();
    assert(stdout.includes(`${line}  `), line);
    assert(manual.includes(`\`${line.replace("|", "\\|")}\``), line);
  }
});

testWith(["gcc"], "monitor commands show the machine", async () => {
  await using guest = await withKernel(`
    movl $0x83, 0x1000; movl $0x83, 0x1c00; movl $0x1b6968, 0x2000
    mov $0x10, %eax; mov %eax, %cr4; mov $0x1000, %eax; mov %eax, %cr3
    mov %cr0, %eax; bts $31, %eax; mov %eax, %cr0
    mov $0xc0002000, %ebx; stc; 1: jmp 1b`);
  const exchanges: [string, RegExp][] = [
    ["dis eip 1", /^0x00100000 <_start> {2}bc 00 00 08 00 {2}mov esp, 0x80000$/],
    ["step 13", /^0x001000\w\w <_start\+\w+> {2}eb fe {2}jmp /],
    ["pause", /^paused at 0x001000\w\w <.*> after 13 instructions$/],
    ["regs", /ebx 0xc0002000[^]*\[CF.*ring 0[^]*cr3 0x00001000/],
    ["x $ebx 3", /^0xc0002000 {2}68 69 1b {2}\|hi\.\|$/],
    ["xp ebx&0xffff 1 // a comment", /^0x00002000 {2}68 {2}\|h\|$/],
    ["walk ebx&~1", /^pde\[768\] {2}at 0x00001c00 .*present.*\n0xc0002000 is physical 0x00002000/],
    ["walk 0x400000", /not mapped/],
    ["devices", /^blk0: blk on pci, irq \d+\n +status +reset/],
    ["ring blk0 0", /^blk0 queue 0 \(requests\): split, size \d+, not ready/],
    ["why blk0", /^\w+: blk0.*driver/],
    ["findings", /^no rule/],
    ["modules", /provides cpu[^]*provides interrupts/],
    ["crash", /^the guest has not crashed$/],
    [
      "let line\nusing _irq = vm.on('irq', (event) => line = event.line)\nirq 2+3\nline",
      /^IRQ 5 is masked at both .*; it waits until the guest unmasks it\n5$/,
    ],
    ["continue\nvm.state", /^"running"$/],
  ];
  const flags = [guest.kernel, "--paused", "--device", "blk,size=1M"];
  assert.deepEqual(await converse(flags, exchanges), { stderr: "" });
});

testWith(["gcc"], "a script can talk to the guest", async () => {
  await using guest = await withKernel(ECHO);
  const script = 'expect ready\noutput off\nsend "H\\u0041L"\nexpect /ibm/i\n' +
    "console\nabc.\x1dwait\nvm.console.text";
  const { code, stdout, stderr } = await ringside(["repl", guest.kernel], script);
  assert.deepEqual([code, stdout], [0, '"ready\\nIBM\\vbcd"\n']);
  assert.match(stderr, /^ready\n\[stopped \(poweroff\).*\n$/);
});

testWith(
  ["gcc"],
  "a crash is status 70, and no report lets the guest drive the terminal",
  async () => {
    await using guest = await withKernel(
      `${print("a\x1b]0;title\x07\x1b[2J\x08\u009b\u202ez\n")}; ${TRIPLE_FAULT}`,
    );
    const script = "expect never\ncrash\nvm.crash\nvm.console.text\ncontinue";
    const { code, stdout, stderr } = await ringside(["repl", guest.kernel], script);
    assert.equal(code, 70);
    assert.match(stdout, /^crash: .*triple fault[^]*last output:\n {2}a\\x1b\]0;title\\x07/i);
    assert.match(stderr, /line 1: .*stopped[^]*line 5: .*cannot run/);
    assert.doesNotMatch(stdout + stderr, /[^\n -~]/);
  },
);
