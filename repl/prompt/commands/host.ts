/** Commands that show the hypervisor's side. */

import { address, table } from "../views/layout.ts";
import * as view from "../views/lguest.ts";
import { gates, segments } from "../views/tables.ts";
import { type Commands, type Context, firstIsSymbol } from "./command.ts";

const NS_PER_MS = 1e6;

export const HOST: Commands<Context> = {
  stats: {
    usage: "",
    summary: "count instructions, and on lguest exits, faults and traps",
    run({ vm }) {
      const { hotInstructions, regionsCompiled } = vm.cpu.stats();
      const counters = [
        ["guest time, ms", Math.floor(vm.clock.now() / NS_PER_MS)],
        ["instructions", vm.instructions],
        ["  in the hot tier", hotInstructions],
        ["regions compiled", regionsCompiled],
        ...(vm.lguest ? view.counters(vm.lguest) : []),
      ];
      return table(counters.map((row) => row.map(String)));
    },
  },
  hypercalls: {
    usage: "",
    summary: "list the hypercalls, and on lguest count them",
    run({ vm }) {
      const counts = vm.lguest?.stats().hypercalls;
      const rows = vm.hypercalls.list()
        .map(({ number, name }) => [String(number), name, counts ? String(counts[name] ?? 0) : ""]);
      if (rows.length === 0) return "no hypercalls; vm.hypercalls.register adds one";
      return table([["number", "name", counts ? "calls" : ""], ...rows]);
    },
  },
  shadow: {
    usage: "[ADDRESS]",
    summary: "lguest: show the shadow page tables beside the guest's",
    choices: firstIsSymbol,
    run({ vm, expressions }, place) {
      const host = vm.lguest;
      if (!host) throw new Error("a pc board has no shadow tables; walk shows the guest's own");
      if (place === undefined) return view.shadowTables(host);
      const wanted = expressions.address(place);
      const entry = host.shadowAt(wanted);
      if (entry) return view.shadowEntries([entry]);
      return `${address(wanted)} has no shadow entry; walk shows the guest's own`;
    },
  },
  idt: {
    usage: "",
    summary: "show the gates, and on lguest which traps go direct",
    run: ({ vm }) => gates(vm),
  },
  gdt: {
    usage: "",
    summary: "show the segments",
    run: ({ vm }) => segments(vm),
  },
};
