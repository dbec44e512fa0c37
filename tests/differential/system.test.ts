import assert from "node:assert/strict";
import { Vm, x86Cpu } from "../../mod.ts";
import { scratchFolder, testWith } from "../support/tools.ts";
import { compile } from "./compile.ts";
import { isSelected, TIERS } from "./settings.ts";

const SYSTEM = new URL("system/", import.meta.url);
const TIME_LIMIT_MS = 120_000;
const DIFFERENCES_SHOWN = 30;
const FROM_THE_MANUAL = /^.*: (\w+) \| manual: (\w+) \| /;

async function runOnQemu(kernel) {
  const { stdout } = await new Deno.Command("qemu-system-i386", {
    args: [
      // A 32-bit model with PAE, NX and SSE2.
      ...["-accel", "tcg", "-cpu", "coreduo", "-m", "16", "-nodefaults", "-display", "none"],
      ...["-no-reboot", "-debugcon", "stdio", "-kernel", kernel],
    ],
    signal: AbortSignal.timeout(TIME_LIMIT_MS),
  }).output();
  return new TextDecoder().decode(stdout).trimEnd().split("\n");
}

async function runOnTier(kernel, tier) {
  await using vm = await Vm.create({ kernel, memory: "16M", modules: [x86Cpu({ tier })] });
  const decoder = new TextDecoder();
  let output = "";
  vm.on("output", ({ bytes }) => output += decoder.decode(bytes));
  vm.resume();
  const exit = await vm.wait({ timeout: TIME_LIMIT_MS }).catch((error) => error);
  return { lines: output.trimEnd().split("\n"), exit, stats: vm.cpu.stats() };
}

/** Each of our lines must be QEMU's, unless it carries the manual's answer. */
function differences(qemu, ours) {
  let section = "";
  return ours.flatMap((line, index) => {
    if (line.includes("== ")) section = line;
    const [, actual, manual] = FROM_THE_MANUAL.exec(line) ?? [];
    if (manual ? actual === manual : line === qemu[index]) return [];
    return [`${section}\n${manual ? "" : `  QEMU: ${qemu[index]}\n`}  ours: ${line}`];
  });
}

const kernels = [...Deno.readDirSync(new URL("kernels/", SYSTEM))]
  .map((entry) => entry.name.replace(/\.c$/, "")).filter(isSelected).sort();

for (const name of kernels) {
  testWith(["gcc", "qemu-system-i386"], `the ${name} kernel runs as under QEMU`, async (test) => {
    await using folder = await scratchFolder();
    const kernel = `${folder.path}/kernel`;
    const sources = ["entry.S", "kernel.c", `kernels/${name}.c`];
    await compile(kernel, sources.map((it) => new URL(it, SYSTEM)), ["-Wl,-Ttext-segment=100000"]);
    const qemu = await runOnQemu(kernel);
    assert.match(qemu.at(-1), /^== (end|triple fault)$/, "QEMU did not finish the kernel");

    for (const tier of TIERS) {
      await test.step(`${tier} tier`, async () => {
        const { lines, exit, stats } = await runOnTier(kernel, tier);
        const found = differences(qemu, lines);
        const shown = found.slice(0, DIFFERENCES_SHOWN).join("\n");
        assert(found.length === 0, `DIFF_ONLY=${name}: ${found.length} lines differ\n${shown}`);
        assert.equal(lines.length, qemu.length, `after "${lines.at(-1)}": ${exit.message}`);
        if (lines.at(-1) === "== end") assert.equal(exit.reason, "reboot");
        else assert.match(`${exit.reason}: ${exit.message}`, /^crash: .*triple fault/i);
        if (tier === "cold") assert.equal(stats.hotInstructions, 0);
        else assert(stats.hotInstructions > stats.coldInstructions, "most of it should run hot");
      });
    }
  });
}
