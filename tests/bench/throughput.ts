/** Times a command in a guest, and sets the results beside a rival's. */

import type { OutsideGuest } from "../devices/vhost-user/guests.ts";

const ROUNDS = 5;

/** The median speed of a command that moves `mib` MiB, in MiB/s by the guest's own clock. */
export async function speedOf(guest: OutsideGuest, command: string, mib: number): Promise<number> {
  const now = "$(cut -d' ' -f1 /proc/uptime)";
  const seconds = [];
  for (let round = 0; round < ROUNDS; round++) {
    const output = await guest.shell(`t=${now}; ${command} 2>/dev/null && echo took $t ${now}`);
    const [, start, end] = /took (\S+) (\S+)/.exec(output) ?? [];
    if (!end) throw new Error(`${command} failed: ${output}`);
    seconds.push(Number(end) - Number(start));
  }
  return mib / seconds.sort((a, b) => a - b)[ROUNDS >> 1];
}

export function printRatios(rival: string, rows: [name: string, ours: number, theirs: number][]) {
  const print = (name: string, ...cells: string[]): void =>
    console.log(name.padEnd(22) + cells.map((cell) => cell.padStart(10)).join(""));
  print("MiB/s", "Ringside", rival, "ratio");
  for (const [name, ours, theirs] of rows) {
    print(name, ours.toFixed(1), theirs.toFixed(1), (ours / theirs).toFixed(2));
  }
  const product = rows.reduce((product, [, ours, theirs]) => product * ours / theirs, 1);
  print("geometric mean", "", "", (product ** (1 / rows.length)).toFixed(2));
}
