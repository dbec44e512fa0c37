/** Every monitor command, and help. */

import { indented, table } from "../views/layout.ts";
import type { Command, Commands } from "./command.ts";
import { CONSOLE } from "./console.ts";
import { DEVICES } from "./devices.ts";
import { HOOKS } from "./hooks.ts";
import { HOST } from "./host.ts";
import { FILES, MACHINE } from "./machine.ts";
import { RUNNING } from "./running.ts";

const PROMPT: Commands = {
  help: {
    usage: "[COMMAND]",
    summary: "list the commands, or explain one",
    choices: () => [...COMMANDS.keys()],
    run: (_, name) => name === undefined ? overview() : explain(name),
  },
  quit: { usage: "", summary: "leave, as Ctrl-D does", run: ({ quit }) => quit() },
  exit: { usage: "", summary: "the same as quit", run: ({ quit }) => quit() },
};

const GROUPS = {
  "The guest's console": CONSOLE,
  "Running": RUNNING,
  "Breakpoints and traces": HOOKS,
  "The machine": { ...MACHINE, ...FILES },
  "Devices": DEVICES,
  "The hypervisor": HOST,
  "The prompt": PROMPT,
};

export const COMMANDS: ReadonlyMap<string, Command> = new Map(
  Object.values<Commands>(GROUPS).flatMap((group) => Object.entries(group)),
);

/** Those that start as a word of `line` does, for a slip or a habit such as `info registers`. */
export function commandsLike(line: string): string[] {
  const starts = line.toLowerCase().match(/\b[a-z]{1,3}/g) ?? [];
  return [...COMMANDS.keys()].filter((name) => starts.some((start) => name.startsWith(start)));
}

export function helpTable(commands: Commands): string {
  return table(
    Object.entries(commands).map(([name, each]) => [`${name} ${each.usage}`, each.summary]),
  );
}

function overview(): string {
  return [
    ...Object.entries(GROUPS).map(([title, group]) => `${title}\n${indented(helpTable(group))}`),
    "",
    "An address is an expression without spaces, with registers and symbols in it: x esp+8",
    "Any other line is TypeScript, with top-level await and the machine as vm. Tab completes.",
  ].join("\n");
}

function explain(name: string): string {
  const command = COMMANDS.get(name);
  if (command) return helpTable({ [name]: command });
  throw new RangeError(`there is no command ${name}; help lists them`);
}
