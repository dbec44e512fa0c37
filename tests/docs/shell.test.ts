/** Runs the `ringside` commands in the manual's `sh` blocks, and checks what the others name. */

import assert from "node:assert/strict";
import { existsSync, globSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import config from "../../deno.json" with { type: "json" };
import { blk, demoGuest, linuxGuest, vhostUserServer, Vm } from "../../mod.ts";
import { APT } from "../linux/shell.ts";
import { RINGSIDE } from "../repl/cli.ts";
import { scratchFolder, testWith } from "../support/tools.ts";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const TIMEOUT_MS = 600_000;
const TIMED_OUT = 124;

/** A line, with those that continue it and with its here-document. */
const COMMAND = /^\S(?:.*\\\n)*(?:.*<<'(\w+)'\n[^]*?^\1$|.*)/gm;
const OURS = /^(.*\| )?(?:(?:npx )?ringside|deno task(?: -q)? (?:vm|(?=repl|learn))) ?/;
const OTHER_PROGRAMS = /^(\w+=\S+ )*(deno|npm|npx|gdb|ip|export|qemu-[\w-]+) /;

/** These run to their end, each a boot of Linux, and must print this. */
const IN_FULL = new Map([["seq 100", /^100\n$/], ["<<'END'", /^paused at .*\neax 0x/]]);

const commands = globSync(["README.md", "docs/*.md"], { cwd: ROOT }).sort().flatMap((page) =>
  [...readFileSync(ROOT + page, "utf8").matchAll(/^```sh\n([^]*?)^```/gm)]
    .flatMap(([, block]) => block.match(COMMAND))
    .map((text) =>
      text.replace(/ +# .*$/, "").replace(/^--device/, "ringside repl --platform pc $&")
    )
);

/** Most need only get as far as a machine. */
function shortened(command) {
  return command
    .replace(/"\$@" (run|repl|lguest)/, "$& --timeout 0.01")
    .replace(/"\$@" serve(?!.*--repl)/, "$& --repl")
    // A test has no fixed ports, no second Linux to download, and no Linux for lguest.
    .replace(/(--gdb |--web-port |forward=)\d+/g, "$10")
    .replace(/--packages \S+/, "")
    .replace(/(lguest .*)bzImage/, "$1vmlinux");
}

/** The files that the samples name. */
async function furnish(folder) {
  const { kernel, initrd } = await linuxGuest();
  const links = {
    "KERNEL": kernel,
    "bzImage": kernel,
    "vmlinuz": kernel,
    "initrd.cpio": initrd,
    "vmlinux": fileURLToPath(demoGuest().kernel),
    "examples": `${ROOT}examples`,
  };
  for (const [name, target] of Object.entries(links)) {
    await Deno.symlink(target, `${folder}/${name}`);
  }
  for (const name of ["disk.img", "root.img"]) {
    await Deno.writeFile(`${folder}/${name}`, new Uint8Array(1 << 20));
  }
  await Deno.mkdir(`${folder}/src`);
  const device = `export { rng as default } from "${new URL("../../mod.ts", import.meta.url)}";`;
  await Deno.writeTextFile(`${folder}/my-device.ts`, device);
}

testWith(APT, "the manual's ringside commands run", async (test) => {
  await using folder = await scratchFolder("ringside-test-");
  await furnish(folder.path);
  const ours = commands.filter((command) => OURS.test(command));
  assert.ok(ours.length > 30);
  const seen = new Set();
  for (const written of ours) {
    const command = written.replace(OURS, '$1"$@" ');
    if (seen.has(command)) continue;
    seen.add(command);
    await test.step(written.split("\n")[0], async () => {
      const backEnd = [
        blk({ size: "1M" }),
        vhostUserServer({ socket: `${folder.path}/disk.sock` }),
      ];
      await using _ = command.includes("socket=disk.sock")
        ? await Vm.create({ memory: "1M", modules: backEnd })
        : undefined;
      const [, output] = IN_FULL.entries().find(([mark]) => command.includes(mark)) ?? [];
      const { code, stdout, stderr } = await new Deno.Command("sh", {
        args: ["-c", output ? command : shortened(command), "sh", ...RINGSIDE],
        cwd: folder.path,
        stdin: "null",
        signal: AbortSignal.timeout(TIMEOUT_MS),
      }).output();
      const complaint = new TextDecoder().decode(stderr);
      assert.ok(code === 0 || code === TIMED_OUT && !output, `status ${code}: ${complaint}`);
      if (output) assert.match(new TextDecoder().decode(stdout), output);
    });
  }
});

Deno.test("the manual's other commands name real tasks, files and variables", () => {
  const source = globSync("{tests,packaging}/**/*.ts", { cwd: ROOT })
    .map((path) => readFileSync(ROOT + path, "utf8")).join();
  for (const command of commands.filter((command) => !OURS.test(command))) {
    assert.match(command, OTHER_PROGRAMS);
    const [, task] = /deno task (\S+)/.exec(command) ?? [];
    assert.ok(task === undefined || task in config.tasks, command);
    for (const [path] of command.matchAll(/\b(tests|examples)\/\S*/g)) {
      assert.ok(existsSync(ROOT + path), command);
    }
    for (const [name] of command.matchAll(/\b[A-Z_]+(?==)/g)) {
      assert.ok(source.includes(`"${name}"`), command);
    }
  }
});
