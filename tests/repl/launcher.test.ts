import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { demoGuest } from "../../mod.ts";
import { runTool, scratchFolder, testWith } from "../support/tools.ts";
import { inTerminal, RINGSIDE, ringside, spawn } from "./cli.ts";

const KERNEL = fileURLToPath(demoGuest().kernel);

Deno.test("lguest takes the original's command line", async () => {
  await using folder = await scratchFolder();
  const [image, initrd] = [`${folder.path}/a,b.img`, `${folder.path}/initrd`];
  await Deno.writeFile(image, new Uint8Array(2048));
  await Deno.writeTextFile(initrd, "nothing much");
  const plugin = `${folder.path}/cmdline.js`;
  await Deno.writeTextFile(
    plugin,
    `export default { name: "spy", setup(vm) { vm.on("exit", () => console.error(
      new TextDecoder().decode(vm.memory.read(vm.memory.readInt(0x228, 4), 99)).split("\\0")[0])) } }`,
  );
  const flags = [
    "--verbose",
    "--rng",
    `--block=${image}`,
    `--initrd=${initrd}`,
    "--plugin",
    plugin,
  ];
  const { code, stdout, stderr } = await ringside(
    ["lguest", ...flags, "32m", KERNEL, "root=/dev/vda", "quiet"],
    "write 1 hello\npoweroff\n",
  );
  assert.equal(code, 0, stderr);
  assert.match(stdout, /with 32 MiB[^]*disk: 4 sectors/);
  assert.match(
    stderr,
    /ABI of 4.1[^]*rng0: rng, irq 2\n.*blk0: blk, irq 3\n[^]*blk0: queue 0 notif/,
  );
  assert.match(stderr, /\nroot=\/dev\/vda quiet\n$/);
  assert.equal((await Deno.readTextFile(image)).slice(512, 518), "hello\0");
});

Deno.test("a guest that the Host kills is status 70, with the Host's words", async () => {
  const { code, stderr } = await ringside(["lguest", "16", KERNEL], "crash hypercall\n");
  assert.deepEqual([code, stderr], [70, "ringside: the guest crashed: Bad hypercall 99\n"]);
});

Deno.test("--sharenet joins the guests of two processes", async () => {
  const share = `--sharenet=test-${crypto.randomUUID().slice(0, 8)}`;
  const guests = [share, `${share}:2:0:0:0:0:7`].map((flag) => {
    const child = spawn(["lguest", flag, "16", KERNEL], { stderr: "inherit" });
    const input = child.stdin.getWriter();
    const output = child.stdout.pipeThrough(new TextDecoderStream()).values();
    return {
      async ask(line, answer) {
        await input.write(new TextEncoder().encode(`${line}\n`));
        let text = "";
        while (!answer.test(text)) text += (await output.next()).value ?? assert.fail(text);
        return text;
      },
      async [Symbol.asyncDispose]() {
        await input.write(Uint8Array.of(3, 3, 3));
        await Promise.all([Array.fromAsync(output), input.close().catch(() => {})]);
        assert.equal((await child.status).code, 2);
      },
    };
  });
  await using one = guests[0];
  await using other = guests[1];
  await other.ask("ip 10.0.2.16", /\n10.0.2.16/);
  // On a busy host, an answer may come after the guest has given up on it.
  for (let tries = 0; !(await one.ask("ping 10.0.2.16", /16: .*\r/)).includes("alive"); tries++) {
    assert.ok(tries < 30);
  }
});

testWith(["unshare"], "through --tunnet, the host's own kernel answers the guest", async () => {
  // The tap lives in a network namespace that is made for it.
  const isolated = [...(Deno.uid() === 0 ? [] : ["--map-root-user"]), "--net"];
  const script = 'printf "ping 10.0.2.1\\nping 10.0.2.1\\nping 10.0.2.1\\npoweroff\\n" | "$@"';
  const command = [...RINGSIDE, "lguest", "--tunnet=10.0.2.1", "16", KERNEL];
  const output = await runTool("unshare", [...isolated, "sh", "-c", script, "-", ...command]);
  assert.match(new TextDecoder().decode(output), /10.0.2.1: alive/);
});

testWith(["tmux"], "on a terminal, Ctrl-C reaches the guest, and three in a row quit", async () => {
  await using home = await scratchFolder();
  await using terminal = await inTerminal(home.path, ["lguest", "16", KERNEL]);
  await terminal.see(/guest#$/);
  await terminal.keys("C-c", "C-c", "C-]", "echo still here", "Enter");
  await terminal.see(/\^C\n.*\^C\n.*\nstill here\nguest#$/);
  await terminal.keys("C-c", "C-c", "C-c");
  await terminal.see(/status 2 restored/);
});
