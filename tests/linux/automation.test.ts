import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { blk, linuxGuest, Vm } from "../../mod.ts";
import { assertInOrder, gdb } from "../support/gdb.ts";
import { scratchFolder, testWith } from "../support/tools.ts";
import { APT, PATIENCE } from "./shell.ts";

const text = (stream) => new Response(stream).text();
const noise = (outputLength) =>
  new Uint8Array(createHash("shake128", { outputLength }).update("seed").digest());

testWith([...APT, "gdb"], "a script drives and debugs one Linux guest", async (test) => {
  await using folder = await scratchFolder();
  const disk = `${folder.path}/disk.img`;
  await Deno.writeFile(disk, noise(1 << 16));
  await using vm = await Vm.create({ ...await linuxGuest(), modules: [blk({ path: disk })] });
  const exec = (command, options = {}) => vm.exec(command, { ...PATIENCE, ...options });

  await test.step("a breakpoint by name works before the first instruction", async () => {
    using stop = vm.breakpoint("start_kernel");
    await vm.run(PATIENCE);
    assert.equal(vm.regs.eip, stop.address);
    assert.match(vm.backtrace()[1].symbol, /^i386_start_kernel\+/);
  });

  await test.step("a breakpoint in a module waits for it to load", async () => {
    using stop = vm.breakpoint("virtio_blk:virtblk_probe");
    assert.equal(stop.address, undefined);
    await vm.run(PATIENCE);
    assert.equal(vm.symbols.describeCaller(), "virtblk_probe [virtio_blk]");
    assert.throws(() => vm.breakpoint("virtio_blk:absent"), /no symbol "absent"/);
  });

  await test.step("a command that times out during the boot never runs", async () => {
    await assert.rejects(exec("touch /tmp/early", { timeout: 0 }), { name: "TimeoutError" });
    assert.equal((await exec("test -e /tmp/early")).code, 1);
  });

  await test.step("status, stdout and stderr come apart, and not by the console", async () => {
    assert.deepEqual(await exec("printf 'out\\r\\n\\n'; printf 'érr' >&2; exit 3"), {
      code: 3,
      stdout: "out\r\n\n",
      stderr: "érr",
    });
    assert(!vm.console.text.includes("érr"));
    assert.deepEqual(await exec("kill -INT $$"), { code: 130, signal: 2, stdout: "", stderr: "" });
    assert.deepEqual(await exec(["absent"]), {
      code: 127,
      stdout: "",
      stderr: "absent: not found\n",
    });
    assert.equal((await exec(["/etc/passwd"])).code, 126);
    assert.match((await exec(["true", "x".repeat(200_000)])).stderr, /argument .* is too long/);
    for (const [text, reason] of [["true", /nor a script/], ["#!/absent", /interpreter/]]) {
      await vm.writeFile("/tmp/program", text, { mode: 0o755 });
      assert.match((await exec(["/tmp/program"])).stderr, reason);
    }
    assert.equal((await exec("mkdir work; cd work; touch here")).code, 0);
    assert.equal((await exec("ls", { cwd: "work" })).stdout, "here\n");
    assert.match((await exec("true", { cwd: "/absent" })).stderr, /absent: cannot enter/);
  });

  await test.step("arguments and variables pass as they are", async () => {
    const args = ["", "a b", "$(reboot)", "'\"\\", "*", "line\nbreak", "ü", "x".repeat(100_000)];
    assert.equal((await exec(["printf", "%s|", ...args])).stdout, `${args.join("|")}|`);
    const { stdout } = await exec('echo "$PWD $WORD"', { cwd: "/tmp", env: { WORD: "a=$b" } });
    assert.equal(stdout, "/tmp a=$b\n");
  });

  await test.step("bytes are exact both ways, and unread input is no trouble", async () => {
    const stdin = noise(1_000_003);
    const { stdout, stderr } = await exec("tee /dev/stderr", { stdin, encoding: "bytes" });
    assert.deepEqual([stdout, stderr], [stdin, stdin]);
    assert.equal((await exec("true", { stdin })).code, 0);
    assert.equal((await exec("cat")).stdout, "");
  });

  await test.step("commands run side by side, and a daemon outlives its command", async () => {
    await exec("mkfifo /tmp/fifo; (cat /tmp/fifo; echo unheard; echo alive > /tmp/fifo) &");
    await exec("echo > /tmp/fifo");
    assert.equal((await exec("cat /tmp/fifo")).stdout, "alive\n");
    const numbers = Array.from({ length: 20 }, (_, index) => `${index}\n`);
    const all = await Promise.all(numbers.map((stdin) => exec(["cat"], { stdin })));
    assert.deepEqual(all.map(({ stdout }) => stdout), numbers);
  });

  await test.step("streams flow while the command runs, and wait for a slow reader", async () => {
    const input = new TransformStream();
    const cat = vm.spawn(["cat"], { stdin: input.readable });
    await input.writable.getWriter().write(Uint8Array.of(1, 2));
    assert.deepEqual((await cat.stdout.getReader().read()).value, Uint8Array.of(1, 2));
    cat.kill();
    assert.deepEqual(await cat.status, { code: 143, signal: 15 });

    const flood = vm.spawn("head -c 4000000 /dev/zero; touch /tmp/flooded");
    assert.equal((await exec("sleep 0.5; test -e /tmp/flooded")).code, 1);
    assert.equal((await text(flood.stdout)).length, 4_000_000);
  });

  await test.step("cancelling kills the whole process group", async () => {
    const controller = new AbortController();
    const child = vm.spawn("sleep 777 & echo started; wait", { signal: controller.signal });
    await child.stdout.getReader().read();
    controller.abort();
    await assert.rejects(child.status, { name: "AbortError" });
    await exec("while ps | grep -q 'sleep 77[7]'; do :; done");
  });

  await test.step("a signal that is sent at once is not lost", async () => {
    const child = vm.spawn(["sleep", "30"]);
    child.kill("SIGINT");
    assert.equal((await child.status).signal, 2);
  });

  await test.step("the agent comes back when it is killed", async () => {
    await assert.rejects(exec("kill -9 $PPID; sleep 1"), /agent was ended/);
    assert.equal((await exec("echo back")).stdout, "back\n");
  });

  await test.step("files and folders go in and come out", async () => {
    const [source, copy] = [`${folder.path}/in`, `${folder.path}/out`];
    await Deno.mkdir(`${source}/a b/empty`, { recursive: true });
    await Deno.writeFile(`${source}/a b/-$x`, noise(70_000));
    await Deno.writeTextFile(`${source}/run`, "#!/bin/sh\necho ran", { mode: 0o755 });
    await Deno.symlink("run", `${source}/link`);
    await vm.copyIn(source, "/opt/it");
    assert.equal((await exec(["/opt/it/link"])).stdout, "ran\n");
    await vm.writeFile("/opt/it/new", "text");
    assert.deepEqual(await vm.readFile("/opt/it/a b/-$x"), noise(70_000));
    await vm.copyOut("/opt/it", copy);
    assert.deepEqual(await Deno.readFile(`${copy}/a b/-$x`), noise(70_000));
    assert.equal(await Deno.readTextFile(`${copy}/new`), "text");
    assert((await Deno.stat(`${copy}/run`)).mode & 0o100);
    assert((await Deno.stat(`${copy}/a b/empty`)).isDirectory);
    await assert.rejects(Deno.lstat(`${copy}/link`), Deno.errors.NotFound);
    await assert.rejects(
      vm.copyOut("/absent", `${copy}/new`),
      /cannot read \/absent .*No such file/,
    );
    await assert.rejects(vm.copyOut("/opt/it/new", copy), /^InputError: cannot write .*directory$/);
    await assert.rejects(vm.writeFile("/proc/x/y", ""), /cannot write \/proc\/x\/y in the guest/);
  });

  await test.step("a copy takes commands, and one under way runs on in it", async () => {
    const child = vm.spawn("cat /tmp/fifo > /dev/null; echo done > /tmp/fifo");
    await exec("true");
    await using copy = await vm.fork();
    for (const machine of [copy, vm]) {
      const { stdout } = await machine.exec("echo > /tmp/fifo; cat /tmp/fifo", PATIENCE);
      assert.equal(stdout, "done\n");
    }
    assert.equal((await child.status).code, 0);
  });

  await test.step("symbols are those of /proc/kallsyms, modules included", async () => {
    const { stdout } = await exec("cat /proc/kallsyms");
    await vm.pause();
    const rows = stdout.trim().split("\n").map((row) => row.split(/\s/))
      .filter(([, type, , module]) => /t/i.test(type) && !/bpf|ftrace/.test(module));
    const wrong = Map.groupBy(rows, ([, , name]) => name).values()
      .filter((namesakes) => namesakes.length === 1)
      .filter(([[digits, , name]]) => vm.symbols.address(name) !== parseInt(digits, 16));
    assert(rows.length > 20_000 && rows.some(([, , , module]) => module === "[virtio_blk]"));
    assert.deepEqual(wrong.take(5).toArray(), []);
  });

  await test.step("a hook in a module's init code follows it through each load", async () => {
    const places = [];
    using hook = vm.breakpoint("loop:init_module", ({ symbol }) => places.push(symbol));
    await exec("modprobe loop; rmmod loop; modprobe tun");
    assert.equal(hook.address, undefined);
    await exec("modprobe loop");
    assert.deepEqual(places, ["loop_init [loop]", "loop_init [loop]"]);
  });

  await test.step("a backtrace from a module's interrupt handler crosses the interrupt", async () => {
    const traces = [];
    using _hook = vm.breakpoint("virtblk_done", () => traces.push(vm.backtrace()));
    await exec("dd if=/dev/vda of=/dev/null count=32 iflag=direct");
    // The trace of one that came in ring 3 ends at the entry.
    const longest = traces.reduce((a, b) => a.length > b.length ? a : b);
    assertInOrder(longest.map(({ symbol }) => symbol).join("\n"), [
      /^virtblk_done \[virtio_blk\]/,
      /vring_interrupt\+\w+ \[virtio_ring\]/,
      /asm_common_interrupt.*\n\w+\+0x/,
    ]);
  });

  await test.step("gdb reads the kernel from a dump", async () => {
    using stop = vm.breakpoint("__ia32_sys_sync");
    const sync = exec("sync");
    await vm.run(PATIENCE);
    await vm.dump(`${folder.path}/core`);
    const [first, second] = new Uint32Array(vm.mmu.read(vm.regs.esp, 8).buffer);
    const output = await gdb(["p/x $eip", "p/x *(int *)$esp@2"], "-c", `${folder.path}/core`);
    assert(output.includes(`= 0x${stop.address.toString(16)}`), output);
    assert(output.includes(`{0x${first.toString(16)}, 0x${second.toString(16)}}`), output);
    vm.resume();
    await sync;
  });

  const breakSync = ({ once = true } = {}) =>
    vm.breakpoint("ksys_sync", {
      once,
      action() {
        vm.regs.eip = vm.symbols.resolve("strlen");
        vm.regs.eax = 0x10;
      },
    });

  await test.step("an oops is an event, and a copy of its text is not", async () => {
    const oopses = [];
    using _listener = vm.on("oops", (oops) => oopses.push(oops));
    breakSync();
    await exec("printf 'prompt> ' > /dev/console; stty -F /dev/console sane");
    assert.equal((await exec(["sync"])).signal, 9);
    assert.equal(oopses.length, 1);
    const [{ message, trap, backtrace, report }] = oopses;
    assert.match(message, /^BUG: kernel NULL pointer dereference, address: 00000010/);
    assert.deepEqual([trap.vector, trap.address, backtrace[0].address], [14, 0x10, trap.eip]);
    assert.match(backtrace[0].symbol, /^strlen\+/);
    await exec("cat > /dev/console; sleep 0.1", { stdin: `${report}\n` });
    assert.equal(oopses.length, 1);

    using _each = breakSync({ once: false });
    await exec("sync & sync & sync & sync & wait");
    assert.equal(oopses.length, 5);
  });

  await test.step("a panic rejects the command, and the report names the instruction", async () => {
    await exec("echo 1 > /proc/sys/kernel/panic_on_oops");
    breakSync();
    await assert.rejects(exec(["sync"]), /stopped \(crash\) .*"sync".*Fatal exception/);
    assert.match(vm.crash.instruction.symbol, /^strlen\+/);
    assert.match(vm.crash.instruction.text, /scasb/);
    assert.match(String(vm.crash), /Backtrace:\n {2}0x\w+ strlen\+/);
  });
});

testWith(
  APT,
  "on a kernel that moves and lacks a driver, names work and exec says why not",
  async () => {
    const guest = await linuxGuest();
    const cmdline = guest.cmdline.replace("nokaslr", "module_blacklist=virtio_console");
    await using vm = await Vm.create({ ...guest, cmdline });
    using stop = vm.breakpoint("start_kernel");
    assert.equal(stop.address, undefined);
    await vm.run(PATIENCE);
    assert.equal(vm.symbols.describe(vm.regs.eip), "start_kernel");
    await assert.rejects(vm.exec("true", PATIENCE), /lacks CONFIG_VIRTIO_CONSOLE/);
    vm.console.write("grep -w start_kernel /proc/kallsyms\n");
    await vm.console.expect(`${stop.address.toString(16)} T start_kernel`, PATIENCE);
  },
);
