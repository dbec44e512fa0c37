/** Times commands in guests, and sets the results beside a rival's. */

import type { LinuxGuest } from "../../mod.ts";
import { ENGINE_FLAGS } from "../../packaging/engine-flags.js";
import { MAIN } from "../devices/vhost-user/daemons.ts";
import { type OutsideGuest, outsideGuest } from "../devices/vhost-user/guests.ts";

const ROUNDS = 5;
/** A regular expression that picks rows by their names. */
const ROWS = new RegExp(Deno.env.get("ROWS") ?? "");

type Job = [guest: OutsideGuest, command: string];

export interface Row {
  name: string;
  /** How much each command moves. */
  mib: number;
  ours: Job;
  theirs: Job;
}

export function ringsideGuest(guest: LinuxGuest, devices: string[]): OutsideGuest {
  return outsideGuest(Deno.execPath(), [
    ...["run", "-A", ENGINE_FLAGS, MAIN, "run", guest.kernel, "--initrd", guest.initrd],
    ...["--append", guest.cmdline, "--memory", `${guest.memory / 2 ** 20}M`],
    ...devices.flatMap((device) => ["--device", device]),
  ]);
}

/** By the guest's own clock. */
async function secondsOf([guest, command]: Job): Promise<number> {
  const now = "$(cut -d' ' -f1 /proc/uptime)";
  await guest.shell("echo 3 >/proc/sys/vm/drop_caches");
  const output = await guest.shell(`t=${now}; ${command} 2>/dev/null && echo took $t ${now}`);
  const [, start, end] = /took (\S+) (\S+)/.exec(output) ?? [];
  if (!end) throw new Error(`${command} failed: ${output}`);
  return Number(end) - Number(start);
}

/** Prints the median speeds. The two take turns, so that the host's moods fall on both alike. */
export async function compare(rival: string, rows: Row[]): Promise<void> {
  const print = (name: string, ...cells: string[]): void =>
    console.log(name.padEnd(22) + cells.map((cell) => cell.padStart(10)).join(""));
  print("MiB/s", "Ringside", rival, "ratio");
  const ratios: number[] = [];
  for (const { name, mib, ours, theirs } of rows.filter(({ name }) => ROWS.test(name))) {
    const seconds: number[][] = [[], []];
    for (let round = 0; round < ROUNDS; round++) {
      seconds[0].push(await secondsOf(ours));
      seconds[1].push(await secondsOf(theirs));
    }
    const speeds = seconds.map((all) => mib / all.sort((a, b) => a - b)[ROUNDS >> 1]);
    ratios.push(speeds[0] / speeds[1]);
    print(name, ...speeds.map((speed) => speed.toFixed(1)), ratios.at(-1)!.toFixed(2));
  }
  const product = ratios.reduce((product, ratio) => product * ratio, 1);
  print("geometric mean", "", "", (product ** (1 / ratios.length)).toFixed(2));
}
