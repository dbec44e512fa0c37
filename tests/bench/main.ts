/**
 * Ringside beside QEMU, v86 and the host, in one run. Name the parts to run, or get all of them:
 * `deno task bench basic programs`. `MACHINES=ringside,qemu` and `ROUNDS=1` make it shorter.
 */

import { fileURLToPath } from "node:url";
import { linuxGuest, Vm } from "../../mod.ts";
import { scratchFolder } from "../support/tools.ts";
import { MACHINES, type Mark, time, withJob } from "./machines.ts";
import { BASIC, PACKAGES, PROGRAMS, script } from "./workloads.ts";

const ROUNDS = Number(Deno.env.get("ROUNDS") ?? 3);
const PEERS = Deno.env.get("MACHINES")?.split(",") ?? Object.keys(MACHINES);
const MIB = 2 ** 20;

await using scratch = await scratchFolder();

function row(name: string, ...cells: (string | number)[]): void {
  const text = cells.map((cell) => typeof cell === "number" ? cell.toFixed(2) : cell);
  console.log(name.padEnd(18) + text.map((cell) => cell.padStart(10)).join(""));
}

function percentile(values: readonly number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length * share)];
}

function geometricMean(values: readonly number[]): number {
  return values.reduce((product, value) => product * value) ** (1 / values.length);
}

/** Takes turns, so that a change in the host's load falls on all alike. */
async function compare(packages: string[], workloads: Record<string, string>): Promise<void> {
  const guest = await withJob(await linuxGuest({ packages }), script(workloads), scratch.path);
  const runs: Mark[][][] = PEERS.map(() => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [at, machine] of PEERS.entries()) runs[at].push(await time(machine, guest));
  }
  const medians = runs[0][0].map(({ name }, index) => {
    const hashes = new Set(runs.flat().map((marks) => marks[index].hash));
    if (hashes.size > 1) throw new Error(`the machines disagree on ${name}: ${[...hashes]}`);
    return { name, seconds: runs.map((run) => percentile(run.map((m) => m[index].seconds), 0.5)) };
  });
  const ratios = medians.map(({ seconds: [ours, ...others] }) => others.map((it) => ours / it));
  row("seconds", ...PEERS, ...PEERS.slice(1).map((name) => `/ ${name}`));
  medians.forEach(({ name, seconds }, index) => row(name, ...seconds, ...ratios[index]));
  const means = ratios[0].map((_, at) => geometricMean(ratios.slice(1).map((all) => all[at])));
  row("mean, boot aside", ...PEERS.map(() => ""), ...means);
}

/** How much of the guest's RAM the host has had to provide. */
function touchedMib(vm: Vm): number {
  const { wasm, ramOffset } = vm.memory.backing;
  const libc = Deno.dlopen("libc.so.6", {
    mincore: { parameters: ["buffer", "usize", "buffer"], result: "i32" },
  });
  const pages = new Uint8Array(vm.memory.size / 4096);
  libc.symbols.mincore(new Uint8Array(wasm.buffer, ramOffset), BigInt(vm.memory.size), pages);
  libc.close();
  return pages.reduce((count, page) => count + (page & 1), 0) * 4096 / MIB;
}

async function inProcess(job: string): Promise<Vm> {
  const { kernel, initrd, cmdline } = await withJob(await linuxGuest(), job, scratch.path);
  const vm = await Vm.create({ kernel, initrd, cmdline });
  vm.resume();
  await vm.console.expect("@@ boot");
  return vm;
}

const PARTS: Record<string, () => Promise<void>> = {
  /** It comes first, since it measures this very process. */
  async memory() {
    await using vm = await inProcess(script(BASIC, 10));
    row("MiB after round", "resident", "guest's", "beyond");
    for (let round = 1; round <= 10; round++) {
      await vm.console.expect(`@@ ${Object.keys(BASIC).at(-1)}`);
      const [resident, touched] = [Deno.memoryUsage().rss / MIB, touchedMib(vm)];
      row(`${round}`, resident, touched, resident - touched);
    }
  },

  basic: () => compare([], BASIC),
  programs: () => compare(PACKAGES, { text: BASIC.text, ...PROGRAMS }),

  /** From when a timer asks for a pause until the guest stands still. */
  async pause() {
    await using vm = await inProcess(script(BASIC));
    const delays: number[] = [];
    while (!vm.console.text.includes("@@ done")) {
      const due = performance.now() + 5;
      await new Promise((resolve) => setTimeout(resolve, 5));
      await vm.pause();
      delays.push(performance.now() - due);
      vm.resume();
    }
    row("pause, ms", "median", "99%", "worst");
    row(
      `${delays.length} times`,
      ...[0.5, 0.99].map((p) => percentile(delays, p)),
      Math.max(...delays),
    );
  },

  async prompt() {
    const seconds: number[] = [];
    const cwd = fileURLToPath(new URL("../..", import.meta.url));
    for (let round = 0; round < 11; round++) {
      const start = performance.now();
      const args = ["task", "-q", "repl"];
      const { success } = await new Deno.Command(Deno.execPath(), { args, cwd, stdin: "null" })
        .output();
      if (!success) throw new Error("the prompt failed");
      seconds.push((performance.now() - start) / 1000);
    }
    row("prompt and exit, s", percentile(seconds, 0.5));
  },

  /** How cost grows with a guest's memory, and with the number of guests. */
  async scale() {
    const { text, sort } = BASIC;
    const guest = await withJob(await linuxGuest(), script({ text, sort }), scratch.path);
    row("guests", "machine", "seconds", "MiB each");
    for (const [count, mebibytes] of [[1, 256], [1, 2048], [10, 256]]) {
      for (const machine of ["ringside", "qemu"]) {
        const start = performance.now();
        const runs = Array.from({ length: count }, () => time(machine, { ...guest, mebibytes }));
        const resident = (await Promise.all(runs)).map((marks) => marks.at(-1)!.residentMib);
        const seconds = (performance.now() - start) / 1000;
        row(`${count} of ${mebibytes} MiB`, machine, seconds, percentile(resident, 0.5));
      }
    }
  },
};

const unknown = Deno.args.find((name) => !Object.hasOwn(PARTS, name));
if (unknown) throw new Error(`there is no part "${unknown}"; there are ${Object.keys(PARTS)}`);
for (const [name, run] of Object.entries(PARTS)) {
  if (Deno.args.length > 0 && !Deno.args.includes(name)) continue;
  console.log(`\n${name}`);
  await run();
}
