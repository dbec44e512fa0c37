/** Block throughput as the same Linux guest sees it, on Ringside and on QEMU. */

import { blk, linuxGuest, Vm } from "../../mod.ts";
import { scratchFolder } from "../support/tools.ts";

const IMAGE_MIB = 256;
const ROUNDS = 5;
const PATIENCE = 900_000;

/** What `dd` is given, and how many MiB that moves. */
const WORKLOADS: Record<string, [options: string, mib: number]> = {
  "read 1M": ["if=/dev/vda of=/dev/null bs=1M iflag=direct", IMAGE_MIB],
  "write 1M": [`if=/dev/zero of=/dev/vda bs=1M count=${IMAGE_MIB} oflag=direct`, IMAGE_MIB],
  "read 4K": ["if=/dev/vda of=/dev/null bs=4k count=4096 iflag=direct", 16],
  "write 4K": ["if=/dev/zero of=/dev/vda bs=4k count=4096 oflag=direct", 16],
  "read cached": ["if=/dev/vda of=/dev/null bs=64k count=2048", 128],
  "write, sync": ["if=/dev/zero of=/dev/vda bs=64k count=1024 conv=fsync", 64],
};

/** Prints `@@ index start end` for each round, by the guest's own clock. */
const JOB = [
  'now() { cut -d" " -f1 /proc/uptime; }',
  `run() { n=$1; shift; for _ in $(seq ${ROUNDS}); do echo 3 >/proc/sys/vm/drop_caches; ` +
  't=$(now); dd "$@" 2>/dev/null && echo @""@ $n $t $(now); done; }',
  ...Object.values(WORKLOADS).map(([options], index) => `run ${index} ${options}`),
  "reboot -f\n",
].join("; ");

const guest = await linuxGuest();

async function onRingside(path: string): Promise<string> {
  await using vm = await Vm.create({ ...guest, modules: [blk({ path })] });
  vm.resume();
  await vm.console.expect("guest# ", { timeout: PATIENCE });
  vm.console.write(JOB);
  await vm.wait({ timeout: PATIENCE });
  return vm.console.text;
}

async function onQemu(path: string): Promise<string> {
  await using qemu = new Deno.Command("qemu-system-i386", {
    args: [
      ...["-accel", "tcg", "-m", `${guest.memory}B`, "-nodefaults", "-no-reboot"],
      ...["-display", "none", "-serial", "stdio", "-append", guest.cmdline],
      ...["-kernel", guest.kernel, "-initrd", guest.initrd],
      ...["-drive", `file=${path.replaceAll(",", ",,")},format=raw,if=virtio`],
    ],
    stdin: "piped",
    stdout: "piped",
    signal: AbortSignal.timeout(PATIENCE),
  }).spawn();
  const input = qemu.stdin.getWriter();
  let output = "";
  for await (const text of qemu.stdout.pipeThrough(new TextDecoderStream())) {
    const hadPrompt = output.includes("guest# ");
    output += text;
    if (!hadPrompt && output.includes("guest# ")) await input.write(new TextEncoder().encode(JOB));
  }
  return output;
}

/** The median of each workload, in MiB/s. */
async function measure(machine: (path: string) => Promise<string>): Promise<number[]> {
  await using scratch = await scratchFolder();
  const path = `${scratch.path}/disk.img`;
  await Deno.writeFile(path, new Uint8Array(IMAGE_MIB * 2 ** 20).fill(0x5a));
  const output = await machine(path);
  return Object.values(WORKLOADS).map(([options, mib], index) => {
    const seconds = [...output.matchAll(new RegExp(`@@ ${index} (\\S+) (\\S+)`, "g"))]
      .map(([, start, end]) => Number(end) - Number(start)).sort((a, b) => a - b);
    if (seconds.length !== ROUNDS) throw new Error(`dd ${options} failed:\n${output}`);
    return mib / seconds[ROUNDS >> 1];
  });
}

const [ours, theirs] = [await measure(onRingside), await measure(onQemu)];
const row = (name: string, ...cells: string[]): void =>
  console.log(name.padEnd(16) + cells.map((cell) => cell.padStart(10)).join(""));
const ratios = ours.map((speed, index) => speed / theirs[index]);
row("MiB/s", "Ringside", "QEMU", "ratio");
Object.keys(WORKLOADS).forEach((name, index) =>
  row(name, ours[index].toFixed(0), theirs[index].toFixed(0), ratios[index].toFixed(2))
);
const mean = ratios.reduce((product, ratio) => product * ratio) ** (1 / ratios.length);
row("geometric mean", "", "", mean.toFixed(2));
