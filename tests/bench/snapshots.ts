/** How long a booted 256 MiB Linux guest takes to save, to fork, and to answer after a restore. */

import { linuxGuest, Vm } from "../../mod.ts";
import { scratchFolder } from "../support/tools.ts";

const ROUNDS = 15;
const PATIENCE = { timeout: 600_000 };

async function timed<Result>(work: () => Promise<Result>): Promise<[Result, number]> {
  const start = performance.now();
  return [await work(), performance.now() - start];
}

async function restoreAndExec(path: string): Promise<number[]> {
  const [restored, restore] = await timed(() => Vm.restore(path));
  await using vm = restored;
  const [, exec] = await timed(() => vm.exec(["uname", "-r"], PATIENCE));
  return [restore, exec];
}

async function inNewProcess(path: string): Promise<number[]> {
  const args = ["run", "-A", import.meta.url, path];
  const { stdout } = await new Deno.Command(Deno.execPath(), { args, stderr: "inherit" }).output();
  return JSON.parse(new TextDecoder().decode(stdout));
}

async function report(label: string, boot: number, round: () => Promise<number[]>): Promise<void> {
  const rounds: number[][] = [];
  while (rounds.length < ROUNDS) rounds.push(await round());
  const total = (parts: number[]): number => parts.reduce((sum, part) => sum + part);
  const median = rounds.sort((a, b) => total(a) - total(b))[ROUNDS >> 1];
  const parts = median.map((ms) => ms.toFixed(0)).join(" + ");
  const [least, most] = [rounds[0], rounds[ROUNDS - 1]].map((round) => total(round).toFixed(0));
  const share = (total(median) / boot).toFixed(3);
  console.log(`${label}: ${parts} ms (from ${least} to ${most}), ${share} of a boot`);
}

async function main(): Promise<void> {
  await using folder = await scratchFolder();
  const path = `${folder.path}/booted.snap`;
  await using vm = await Vm.create({ ...await linuxGuest(), memory: "256M" });
  const [, boot] = await timed(() => vm.exec(["true"], PATIENCE));
  // As the cache of `linuxGuest` does, so that init has finished.
  await vm.exec(["sleep", "1"], PATIENCE);
  await vm.pause();
  console.log(`boot + first exec: ${boot.toFixed(0)} ms`);
  await report("save", boot, async () => [(await timed(() => vm.save(path)))[1]]);
  console.log(`the file: ${((await Deno.stat(path)).size / 2 ** 20).toFixed(1)} MiB`);
  await report("fork", boot, async () => {
    const [fork, ms] = await timed(() => vm.fork());
    await fork[Symbol.asyncDispose]();
    return [ms];
  });
  await report("restore + first exec", boot, () => restoreAndExec(path));
  await report("the same in a new process", boot, () => inNewProcess(path));
}

if (Deno.args.length > 0) console.log(JSON.stringify(await restoreAndExec(Deno.args[0])));
else await main();
