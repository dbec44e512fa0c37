/** The machines that are compared: how each is started on one guest, and timed from outside. */

import { fileURLToPath } from "node:url";
import { ENGINE_FLAGS } from "../../packaging/engine-flags.js";
import { concat, findSignature, hasSignature } from "../../runtime/bytes.ts";
import { runTool } from "../support/tools.ts";

export interface Guest {
  readonly kernel: string;
  /** With the job in it. */
  readonly initrd: string;
  /** The same files, unpacked. */
  readonly root: string;
  readonly cmdline: string;
  readonly mebibytes: number;
}

export interface Mark {
  readonly name: string;
  readonly seconds: number;
  readonly hash: string;
  /** Of the machine's process, at that moment. */
  readonly residentMib: number;
}

const JOB = "job";
const CPIO_MAGIC = "070701";
const CPIO_HEADER_BYTES = 110;
const TIME_LIMIT = 3_600_000;
const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

export const MACHINES: Record<string, (guest: Guest) => string[]> = {
  ringside: ({ kernel, initrd, cmdline, mebibytes }) => [
    ...[Deno.execPath(), "run", "-A", ENGINE_FLAGS, here("../../repl/main.ts"), "run", kernel],
    ...["--initrd", initrd, "--append", cmdline, "--memory", `${mebibytes}M`],
  ],
  qemu: ({ kernel, initrd, cmdline, mebibytes }) => [
    ...["qemu-system-i386", "-accel", "tcg", "-m", `${mebibytes}`, "-nodefaults"],
    ...["-display", "none", "-serial", "stdio", "-kernel", kernel, "-initrd", initrd],
    ...["-append", cmdline],
  ],
  v86: ({ kernel, initrd, cmdline, mebibytes }) => [
    ...[Deno.execPath(), "run", "-A", "--no-lock", here("v86.ts")],
    ...[kernel, initrd, cmdline, `${mebibytes}`],
  ],
  native: ({ root }) => [
    ...["unshare", "--map-root-user", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c"],
    `mount --rbind /dev "$0/dev" && mount -t tmpfs tmp "$0/tmp" && exec chroot "$0" /${JOB}`,
    root,
  ],
};

/** Adds a job to a guest from `linuxGuest`, to be run in place of its init. */
export async function withJob(
  base: { kernel: string; initrd: string; cmdline: string; memory: number },
  job: string,
  folder: string,
): Promise<Guest> {
  const root = await Deno.makeTempDir({ dir: folder });
  const archives = await Deno.readFile(base.initrd);
  // An initrd is several archives in a row, and cpio stops at the end of each.
  const ends = [...findSignature(archives, "TRAILER!!!\0")]
    .filter((name) => hasSignature(archives, name - CPIO_HEADER_BYTES, CPIO_MAGIC));
  for (const start of [0, ...ends.slice(0, -1).map((end) => archives.indexOf(0x30, end))]) {
    await Deno.writeFile(`${root}.part`, archives.subarray(start));
    await runTool("sh", ["-c", 'cd "$0" && cpio --quiet -idu -f "dev/*" <"$0.part"', root]);
  }
  await Deno.writeTextFile(`${root}/${JOB}`, job, { mode: 0o755 });
  await runTool("sh", ["-c", `cd "$0" && echo ${JOB} | cpio --quiet -o -H newc >"$0.part"`, root]);
  const initrd = `${root}.cpio`;
  await Deno.writeFile(initrd, concat([archives, await Deno.readFile(`${root}.part`)]));
  const cmdline = `console=ttyS0 quiet nokaslr mitigations=off rdinit=/${JOB}`;
  return { kernel: base.kernel, initrd, root, cmdline, mebibytes: base.memory / 2 ** 20 };
}

function residentMib(pid: number): number {
  return Number(Deno.readTextFileSync(`/proc/${pid}/status`).match(/VmRSS:\s*(\d+)/)![1]) / 1024;
}

/** Runs the job, and gives the time from each mark to the next, the first from process start. */
export async function time(machine: string, guest: Guest): Promise<Mark[]> {
  const [command, ...args] = MACHINES[machine](guest);
  let last = performance.now();
  const signal = AbortSignal.timeout(TIME_LIMIT);
  const child = new Deno.Command(command, { args, stdin: "null", stdout: "piped", signal }).spawn();
  const marks: Mark[] = [];
  let unread = "";
  for await (const text of child.stdout.pipeThrough(new TextDecoderStream())) {
    const lines = (unread + text).split("\n");
    unread = lines.pop()!;
    for (const [, name, hash] of lines.join("\n").matchAll(/@@ (\w+) ?(\w*)/g)) {
      if (name === "done") {
        child.kill("SIGKILL");
        await child.status;
        return marks;
      }
      const now = performance.now();
      marks.push({ name, seconds: (now - last) / 1000, hash, residentMib: residentMib(child.pid) });
      last = now;
    }
  }
  throw new Error(`${machine} stopped after "${marks.at(-1)?.name ?? "nothing"}"`);
}
