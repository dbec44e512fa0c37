import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { scratchFolder, testWith } from "../support/tools.ts";
import {
  ECHO,
  inTerminal,
  POWER_OFF,
  print,
  RINGSIDE,
  ringside,
  spawn,
  SPIN,
  TRIPLE_FAULT,
  withKernel,
} from "./cli.ts";

const FLOOD_SIZE = 300_000;
/** Prints the low byte of a count that runs down to 1. */
const FLOOD = `mov $${FLOOD_SIZE}, %ecx; 1: mov %cl, %al; out %al, $0xe9; loop 1b`;

testWith(
  ["gcc"],
  "run joins the console to stdin and stdout, with read permission only",
  async () => {
    await using guest = await withKernel(ECHO);
    const child = spawn([], {
      args: ["run", "--allow-read", RINGSIDE.at(-1)!, "run", guest.kernel],
    });
    // The escape key is data like any other in a pipe.
    await new Blob(["HAL\x1d."]).stream().pipeTo(child.stdin);
    const { code, stdout, stderr } = await child.output();
    const [output, errors] = [stdout, stderr].map((bytes) => new TextDecoder().decode(bytes));
    assert.deepEqual({ code, output, errors }, { code: 0, output: "ready\nIBM\x1e", errors: "" });
  },
);

testWith(["gcc"], "the end of stdin does not stop run, but --timeout does", async () => {
  await using guest = await withKernel(`cli; hlt`);
  assert.deepEqual(await ringside(["run", guest.kernel, "--timeout", "0.3"]), {
    code: 124,
    stdout: "",
    stderr: "ringside: timed out after 0.3 s\n",
  });
});

testWith(["gcc"], "a crash is status 70, with its reason on stderr", async () => {
  await using guest = await withKernel(`${print("last words")}; ${TRIPLE_FAULT}`);
  const { code, stdout, stderr } = await ringside(["run", guest.kernel]);
  assert.deepEqual([code, stdout], [70, "last words"]);
  assert.match(stderr, /^ringside: the guest crashed: .*triple fault.*\n$/i);
});

testWith(["gcc"], "a slow reader gets every byte, and one that leaves ends the run", async () => {
  await using guest = await withKernel(`${FLOOD}; ${POWER_OFF}`);
  const slow = spawn(["run", guest.kernel], { stdin: "null", stderr: "null" });
  const chunks = [];
  for await (const chunk of slow.stdout) {
    if (chunks.push(chunk) === 1) await sleep(500);
  }
  const expected = Uint8Array.from({ length: FLOOD_SIZE }, (_, index) => FLOOD_SIZE - index);
  assert.equal((await new Blob(chunks).bytes()).toHex() === expected.toHex(), true);
  assert.equal((await slow.status).code, 0);

  const left = spawn(["run", guest.kernel], { stdin: "null" });
  await left.stdout.cancel();
  assert.equal(await new Response(left.stderr).text(), "");
  assert.equal((await left.status).code, 141);
});

testWith(["gcc"], "plug-ins and devices join the machine", async () => {
  await using guest = await withKernel(`
    mov $42, %eax; vmcall; out %al, $0xe9; mov $43, %eax; vmcall; out %al, $0xe9; ${POWER_OFF}`);
  const files = {
    "a #1.ts": `\ufeffconst A: number = 65;\r
      export default () => [{ name: "a", setup(vm) { vm.hypercalls.register(42, "A", () => A) } }]`,
    "b.js": `export const other = 1, b = { name: "b", setup(vm) {
      vm.hypercalls.register(43, "B", () => vm.device("7").name.charCodeAt(0)) } }`,
    "a,b.img": "x".repeat(512),
  };
  for (const [name, text] of Object.entries(files)) {
    await Deno.writeTextFile(`${guest.path}/${name}`, text);
  }
  const flags = [
    "--plugin",
    "a #1.ts",
    "--plugin=b.js",
    "--device",
    "blk,path=a,,b.img,readonly,name=7",
  ];
  const result = await ringside(["run", "my kernel", ...flags], "", guest.path);
  assert.deepEqual(result, { code: 0, stdout: "A7", stderr: "" });
});

Deno.test("bad input gets one line that says what would work, and status 2", async () => {
  await using folder = await scratchFolder();
  const files = {
    "empty": "",
    "syntax.ts": "export default {{",
    "nothing.ts": "export const a = 1",
    "throws.ts": "export default { name: 'a', setup() { throw new Error('no\\nluck') } }",
  };
  for (const [name, text] of Object.entries(files)) {
    await Deno.writeTextFile(`${folder.path}/${name}`, text);
  }
  const cases: [string, RegExp][] = [
    ["run --platform pc", /a kernel file, or --linux/],
    ["runn", /'runn'.*run, repl/],
    ["run k --memroy 1G", /'--memroy'.*--memory/],
    ["run k --initrd", /--initrd.*missing/],
    ["run k l", /one kernel/],
    ["run k --timeout soon", /'soon'.*seconds/],
    ["run --append quiet", /--append needs a kernel/],
    ["run --restore empty", /snapshot/],
    ["run --restore empty --memory 1G", /leave out --memory/],
    ["run --replay empty", /recording/],
    ["run --gdb 70000", /70000 is no port/],
    ["run --clock sundial", /sundial.*virtual/],
    ["lguest lots k", /"lots" is no number of MiB/],
    ["lguest --tunnet=10.0.0 16 k", /10\.0\.0"/],
    ["lguest --chroot=. 16 k", /not supported/],
    ["run k --packages jq", /add --linux/],
    ["run --linux --packages jq;ls", /"jq;ls" is not a Debian package name/],
    ["run \x1b[2Jabsent", /absent/],
    ["run empty", /empty/],
    ["repl --memory lots", /lots.*256M/],
    ["repl --platform vax", /vax.*pc/],
    ["repl --device disk", /"disk".*blk/],
    ["repl --device blk,file=a", /file.*path/],
    ["repl --device blk,size=1M,readonly=maybe", /maybe.*on or off/],
    ["repl --device blk,path=a,path=b", /path twice/],
    ["repl --plugin absent.ts", /plug-in absent.ts/],
    ["repl --plugin syntax.ts", /plug-in syntax.ts: line 1: .*Unexpected/],
    ["repl --plugin nothing.ts", /exports no module; write/],
    ["repl --plugin throws.ts", /no luck/],
  ];
  for (const [line, message] of cases) {
    const { code, stdout, stderr } = await ringside(line.split(" "), "", folder.path);
    assert.deepEqual([code, stdout], [2, ""], line);
    assert.match(stderr, /^ringside: \P{Cc}+\n$/u);
    assert.match(stderr, message);
  }
});

testWith(["gcc", "tmux"], "on a terminal, keys go raw to the guest until Ctrl-]", async () => {
  await using guest = await withKernel(`${print("\x1b[?25l")}; ${ECHO}`);
  await using terminal = await inTerminal(guest.path, ["run", guest.kernel]);
  await terminal.see(/ready/);
  await terminal.keys("C-c", "HAL");
  await terminal.see(/^ready\nIBM$/);
  assert.equal(await terminal.query("#{cursor_flag}"), "0");
  await terminal.keys("C-]");
  await terminal.see(/status 0 restored/);
  assert.equal(await terminal.query("#{cursor_flag}"), "1");
});

testWith(["gcc", "tmux"], "a signal restores the terminal", async () => {
  await using guest = await withKernel(`${print("ready\n")}; ${SPIN}`);
  for (const [signal, status] of [["SIGTERM", 143], ["SIGHUP", 129], ["SIGINT", 130]] as const) {
    await using terminal = await inTerminal(guest.path, ["run", guest.kernel]);
    await terminal.see(/ready/);
    await terminal.kill(signal);
    await terminal.see(new RegExp(`status ${status} restored`));
  }
});
