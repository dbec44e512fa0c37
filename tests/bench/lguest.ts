/**
 * One compute-bound program at ring 3: under each kernel in RINGSIDE_LGUEST_KERNELS on the `lguest`
 * board, and under Debian's Linux on the `pc` board. The two take turns, and the best round counts.
 */

import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { Archive } from "../../guests/archive.ts";
import { linuxGuest, Vm, type VmOptions } from "../../mod.ts";
import { runTool, scratchFolder } from "../support/tools.ts";

const ROUNDS = 5;
const WAIT = { timeout: 300_000 };
const SUM = /sum \w+\./;

const folder = Deno.env.get("RINGSIDE_LGUEST_KERNELS");
assert.ok(folder, "set RINGSIDE_LGUEST_KERNELS to a folder of lguest kernels");

async function buildInitrd(): Promise<Uint8Array> {
  await using scratch = await scratchFolder();
  const [source, program] = [
    fileURLToPath(import.meta.resolve("./lguest.c")),
    `${scratch.path}/init`,
  ];
  const flags = ["-m32", "-O2", "-ffreestanding", "-fno-pic", "-nostdlib", "-static", "-no-pie"];
  await runTool("gcc", [...flags, source, "-o", program]);
  const archive = new Archive();
  archive.addFile("init", await Deno.readFile(program), 0o755);
  return await new Blob([...archive.toCpio()] as BlobPart[]).bytes();
}

const initrd = await buildInitrd();

async function boot(options: VmOptions): Promise<Vm> {
  const vm = await Vm.create({ ...options, initrd, memory: "128M" });
  vm.resume();
  await vm.console.expect(SUM, WAIT);
  await vm.pause();
  return vm;
}

async function round(vm: Vm): Promise<{ sum: string; ms: number }> {
  vm.resume();
  vm.console.write("\n");
  await vm.console.expect("begun", WAIT);
  const start = performance.now();
  const [sum] = SUM.exec(await vm.console.expect(SUM, WAIT))!;
  await vm.pause();
  return { sum, ms: performance.now() - start };
}

const { kernel, cmdline } = await linuxGuest();
await using pc = await boot({ kernel, cmdline, platform: "pc" });
const names = [...Deno.readDirSync(folder)].map(({ name }) => name).sort();
const table: Record<string, object> = {};
for (const name of names.filter((name) => name !== "initrd.cpio")) {
  await using lguest = await boot({ kernel: `${folder}/${name}`, platform: "lguest" });
  let [bestOnPc, bestOnLguest] = [Infinity, Infinity];
  for (let count = 0; count < ROUNDS; count++) {
    const [onPc, onLguest] = [await round(pc), await round(lguest)];
    assert.equal(onLguest.sum, onPc.sum);
    bestOnPc = Math.min(bestOnPc, onPc.ms);
    bestOnLguest = Math.min(bestOnLguest, onLguest.ms);
  }
  table[name] = {
    "pc, ms": Math.round(bestOnPc),
    "lguest, ms": Math.round(bestOnLguest),
    "lguest / pc": Number((bestOnLguest / bestOnPc).toFixed(2)),
  };
}
console.table(table);
