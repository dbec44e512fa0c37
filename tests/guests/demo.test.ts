import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { blk, demoGuest, net, Vm } from "../../mod.ts";
import { runTool, scratchFolder, testWith } from "../support/tools.ts";

const PATIENCE = { timeout: 60_000 };

async function boot(options = {}) {
  const vm = await Vm.create({ ...demoGuest(), clock: "virtual", ...options });
  vm.resume();
  await vm.console.expect("guest# ", PATIENCE);
  return vm;
}

/** What a command prints, without its echo and the next prompt. */
async function ask(vm, line) {
  vm.console.write(`${line}\n`);
  return (await vm.console.expect("guest# ", PATIENCE)).split("\r\n").slice(1, -1).join("\n");
}

testWith(["gcc", "ld"], "the committed kernel is what its source builds", async (t) => {
  await using folder = await scratchFolder();
  const script = fileURLToPath(new URL("../../examples/guest/build.ts", import.meta.url));
  await runTool(Deno.execPath(), ["run", "-A", script, `${folder.path}/built`]);
  const compiler = new TextDecoder().decode(await runTool("gcc", ["--version"]));
  await t.step({
    name: "to the byte (needs Debian 12's gcc)",
    ignore: !compiler.includes("Debian 12.2.0") && Deno.env.get("CI") !== "true",
    async fn() {
      const built = await Deno.readFile(`${folder.path}/built`);
      const committed = await Deno.readFile(demoGuest().kernel);
      assert(built.toHex() === committed.toHex(), "they differ; run deno task build:guest");
    },
  });
});

Deno.test("each command of the shell does its work, and no driver breaks a rule", async () => {
  await using vm = await boot();
  assert.equal(vm.regs.cpl, 1);
  const exchanges = [
    ["echo one twi\x7fo", /^one two$/],
    ["nonsense", /no command/],
    ["map 100", /mapped: 100; trips to the Host: 100$/],
    ["batch 100", /mapped: 100; trips to the Host: 2$/],
    ["map 1024", /not a number from 0 to 1023/],
    ["stale", /reads "old"\n.*reads "old"$/],
    ["run", /^hello from ring 3\nexit status 0$/],
    ["run heap", /^32768 writes took 8 page faults\n/],
    // These four need more memory than there is, unless each gives its pages back clean.
    ...Array(4).fill(["run primes", /^78498 primes/]),
    ["run peek", /^killed: page fault at eip 0x8048.*\nexit status 142$/],
    ["run hypercall", /^killed: general protection fault/],
    ["run away", /choices are: hello/],
    ["write 7 some words", /^written$/],
    ["read 6", /^sector 6: ""$/],
    ["read 7", /^sector 7: "some words"$/],
    ...Array(10).fill(["ping", /^10.0.2.2: alive$/]),
    ["ping 10.0.2.3", /nobody has that address/],
    ["ping 10.0.2", /not an address/],
    ["crash gently", /ways to crash are: null/],
  ];
  for (const [line, answer] of exchanges) assert.match(await ask(vm, line), answer, line);
  assert.deepEqual(vm.findings, []);
  assert.equal(vm.lguest.shadowAt(0xe0000000).stale, true);
  assert.ok(vm.lguest.stats().directTraps > 0);

  const ticks = async () => parseInt(await ask(vm, "uptime"));
  const before = await ticks();
  await ask(vm, "sleep 5000");
  assert.ok(await ticks() >= before + 500);

  const manual = await Deno.readTextFile(new URL("../../docs/bundled-guest.md", import.meta.url));
  for (const line of (await ask(vm, "help")).split("\n")) {
    assert.ok(manual.includes(`\`${line.split(" ")[0]}`), line);
  }
  vm.console.write("poweroff\n");
  assert.equal((await vm.wait(PATIENCE)).reason, "poweroff");
});

Deno.test("each bug stalls the disk for a reason that the machine names", async () => {
  const data = new Uint8Array(1024).fill(0x61, 0, 3);
  await using vm = await boot({ modules: [blk({ data })] });
  const rules = [];
  for (const bug of ["loop", "address", "silent", "deaf"]) {
    const earlier = vm.findings.length;
    assert.equal(await ask(vm, `bug ${bug}`), "the disk does not answer");
    rules.push([...vm.findings.slice(earlier), ...vm.device("blk0").diagnose()][0].rule);
    assert.equal(await ask(vm, "read"), 'sector 0: "aaa"');
  }
  assert.deepEqual(rules, [
    "descriptor-loop",
    "buffer-outside-memory",
    "missing-notify",
    "interrupt-suppressed",
  ]);
  assert.equal(await ask(vm, "read 2"), "the disk reports an error");
  assert.equal(await ask(vm, "ping"), "10.0.2.2: there is no network card");
});

Deno.test("two guests ping each other", async () => {
  const options = { clock: "host", modules: [net({ switch: "demo" })] };
  await using one = await boot(options);
  await using other = await boot(options);
  assert.equal(await ask(other, "ip 10.0.2.16"), "10.0.2.16");
  assert.equal(await ask(one, "ping 10.0.2.16"), "10.0.2.16: alive");
  assert.equal(await ask(other, "ping 10.0.2.15"), "10.0.2.15: alive");
  assert.equal(await ask(one, "read"), "there is no disk");
});

Deno.test("each way to crash has its own message, and a backtrace to its cause", async () => {
  const crashes = {
    "": [/^CRASH: the shell asked/, "crash"],
    "null": [/^CRASH: page fault on address 0x0 /, "crash_null"],
    "divide": [/^CRASH: divide error/, "crash_divide"],
    "privileged": [/^CRASH: general protection fault/, "crash_privileged"],
    "overflow": [/^CRASH: page fault on address 0x21656d61 /, "crash"],
    "hypercall": [/^Bad hypercall 99/, "crash_hypercall"],
    "gate": [/^unhandled trap 6 /, "crash_gate"],
    "escape": [/^bad page table entry/, "crash_escape"],
  };
  for (const [how, [message, culprit]] of Object.entries(crashes)) {
    await using vm = await boot();
    vm.console.write(`crash ${how}\n`);
    await vm.wait(PATIENCE);
    assert.match(vm.crash.message, message);
    const names = vm.crash.backtrace.map(({ symbol }) => symbol?.split("+")[0]);
    assert.ok(names.includes(culprit) && names.includes("kernel_main"), `${how}: ${names}`);
  }
});
