/** What the lguest Host keeps for its Guest, as text. */

import type { LguestHost, ShadowEntry } from "../../../mod.ts";
import { PAGE_SIZE } from "../../x86.ts";
import { address, counted, indented, table } from "./layout.ts";

export function counters(host: LguestHost): [string, number][] {
  const stats = host.stats();
  return [
    ["exits to the Host", stats.exits],
    ["hypercalls", Object.values(stats.hypercalls).reduce((sum, count) => sum + count, 0)],
    ["  of them batched", stats.batchedHypercalls],
    ["shadow faults", stats.shadowFaults],
    ["direct traps", stats.directTraps],
    ["reflected traps", stats.reflectedTraps],
    ["interrupts", stats.interrupts],
    ["emulated instructions", stats.emulated],
  ];
}

export function shadowTables(host: LguestHost): string {
  const { kernel, directories } = host.shadow();
  const section = (title: string, entries: readonly ShadowEntry[]): string =>
    `${title}: ${counted(entries.length, "page")}` +
    (entries.length > 0 ? `\n${indented(shadowEntries(entries))}` : "");
  const directory = (root: number | undefined): string =>
    root === undefined ? "the mapping at boot" : `directory ${address(root)}`;
  return [
    section("the kernel's, shared by all directories", kernel),
    ...directories.map(({ root, current, entries }) =>
      section(`${directory(root)}${current ? " (current)" : ""}`, entries)
    ),
  ].join("\n");
}

/** Each entry beside the guest's own. Neighbours that differ only by their page share a row. */
export function shadowEntries(entries: readonly ShadowEntry[]): string {
  const runs: { first: ShadowEntry; pages: number }[] = [];
  for (const entry of entries) {
    const run = runs.at(-1);
    if (run && String(columns(run.first, run.pages)) === String(columns(entry))) run.pages++;
    else runs.push({ first: entry, pages: 1 });
  }
  return table([
    ["pages", "virtual", "shadow", "", "guest", "", ""],
    ...runs.map(({ first, pages }) => [String(pages), ...columns(first)]),
  ]);
}

/** How an entry reads, or how the one that is `pages` further on would if it were like it. */
function columns(entry: ShadowEntry, pages = 0): string[] {
  const moved = (start: number): string => address(start + pages * PAGE_SIZE);
  const { guest } = entry;
  return [
    moved(entry.address),
    moved(entry.physical),
    (["writable", "user", "pinned"] as const).filter((flag) => entry[flag]).join(" "),
    guest ? moved(guest.physical) : "not mapped",
    guest?.flags.filter((flag) => flag !== "present").join(" ") ?? "",
    entry.stale ? "STALE" : "",
  ];
}
