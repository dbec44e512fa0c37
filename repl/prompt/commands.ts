/** The monitor commands. Each is a thin view over the API. */

import type { Vm } from "../../mod.ts";
import { ESCAPE_KEY_NAME } from "../terminal.ts";
import * as view from "./views.ts";

const DEFAULT_DUMP = 64;
const LONGEST_DUMP = 1024 * 1024;

/** What a command can reach. */
export interface Context {
  readonly vm: Vm;
  /** Aborts at Ctrl-C. */
  readonly signal: AbortSignal;
  number(expression: string): number;
  showOutput(shown: boolean): void;
  attachConsole(): Promise<void>;
  quit(): void;
}

export interface Command {
  /** Its arguments, the optional ones in brackets. TEXT takes the rest of the line. */
  readonly usage: string;
  readonly summary: string;
  /** Returns what to print. */
  run(context: Context, ...args: string[]): string | void | Promise<string | void>;
  /** What its first argument can be, for completion. */
  choices?(vm: Vm): string[];
}

const deviceNames = (vm: Vm): string[] => vm.devices.map(({ name }) => name);

export const COMMANDS: ReadonlyMap<string, Command> = new Map(Object.entries<Command>({
  help: {
    usage: "[COMMAND]",
    summary: "list the commands, or explain one",
    choices: () => [...COMMANDS.keys()],
    run: (_, name) => help(name),
  },
  pause: {
    usage: "",
    summary: "pause the guest, as Ctrl-C does",
    async run({ vm }) {
      await vm.pause();
      return view.state(vm);
    },
  },
  continue: {
    usage: "",
    summary: "let the guest run",
    run: ({ vm }) => resume(vm),
  },
  step: {
    usage: "[COUNT]",
    summary: "run COUNT instructions (1), and show the next",
    async run({ vm, number, signal }, count = "1") {
      await vm.step(number(count), { signal });
      // The next instruction may lie on a page that the guest has yet to fault in.
      return await vm.disassemble(undefined, 1).then(view.listing, () => view.state(vm));
    },
  },
  wait: {
    usage: "",
    summary: "run until the guest stops",
    async run({ vm, signal }) {
      vm.resume();
      await vm.wait({ signal });
    },
  },
  regs: {
    usage: "",
    summary: "show the registers",
    run: ({ vm }) => view.registers(vm.regs),
  },
  x: dumpCommand("virtual", (vm) => vm.mmu),
  xp: dumpCommand("physical", (vm) => vm.memory),
  dis: {
    usage: "[ADDRESS] [COUNT]",
    summary: "disassemble COUNT instructions (10) at ADDRESS (the next instruction)",
    async run(context, start, count = "10") {
      const address = start === undefined ? undefined : addressOf(context, start);
      return view.listing(await context.vm.disassemble(address, context.number(count)));
    },
  },
  walk: {
    usage: "ADDRESS",
    summary: "walk the page tables for a virtual address",
    run: (context, address) => view.pageWalk(context.vm.mmu.walk(addressOf(context, address))),
  },
  modules: {
    usage: "[MODULE]",
    summary: "list the machine's modules, or show the state of one",
    choices: (vm) => vm.modules.map(({ name }) => name),
    run: ({ vm }, name) => name === undefined ? listModules(vm) : describeModule(vm, name),
  },
  devices: {
    usage: "",
    summary: "list the virtio devices",
    run: ({ vm }) => view.devices(vm.devices),
  },
  ring: {
    usage: "DEVICE [QUEUE]",
    summary: "show a virtqueue (0) and its chains",
    choices: deviceNames,
    run: ({ vm, number }, name, queue = "0") => view.ring(vm.device(name), number(queue)),
  },
  why: {
    usage: "DEVICE",
    summary: "say why nothing is moving on a device",
    choices: deviceNames,
    run: ({ vm }, name) =>
      vm.device(name).diagnose().map(view.finding).join("\n") || `nothing is holding ${name} up`,
  },
  findings: {
    usage: "",
    summary: "list the rules that drivers have broken",
    run: ({ vm }) => vm.findings.map(view.finding).join("\n") || "no rule has been broken",
  },
  irq: {
    usage: "LINE",
    summary: "raise an interrupt line of the board",
    run: ({ vm, number }, line) => vm.irq(number(line)),
  },
  crash: {
    usage: "",
    summary: "show the crash report",
    run: ({ vm }) => vm.crash ? view.crash(vm.crash) : "the guest has not crashed",
  },
  console: {
    usage: "",
    summary: `attach the terminal to the guest's console; ${ESCAPE_KEY_NAME} detaches`,
    run({ vm, attachConsole }) {
      resume(vm);
      return attachConsole();
    },
  },
  send: {
    usage: "[TEXT]",
    summary: "type TEXT and Enter on the guest's console",
    run: ({ vm }, text = "") => vm.console.write(`${unquoted(text)}\n`),
  },
  expect: {
    usage: "TEXT",
    summary: "run until the guest prints TEXT, which may be a /pattern/",
    async run({ vm, signal }, text) {
      const [, source, flags] = /^\/(.+)\/([imsu]*)$/.exec(text) ?? [];
      const pattern = source === undefined ? unquoted(text) : new RegExp(source, flags);
      vm.resume();
      await vm.console.expect(pattern, { signal });
    },
  },
  output: {
    usage: "on|off",
    summary: "show or hide what the guest prints",
    choices: () => ["on", "off"],
    run({ showOutput }, choice) {
      if (choice !== "on" && choice !== "off") throw new SyntaxError("usage: output on|off");
      showOutput(choice === "on");
    },
  },
  quit: { usage: "", summary: "leave, as Ctrl-D does", run: ({ quit }) => quit() },
  exit: { usage: "", summary: "the same as quit", run: ({ quit }) => quit() },
}));

/** Splits what follows a command's name into its arguments, as its usage says. */
export function parseArguments(name: string, rest: string): string[] {
  const { usage } = COMMANDS.get(name)!;
  const code = rest.replace(/(^|\s)\/\/.*/, "");
  const args = usage.includes("TEXT") ? [rest].filter(Boolean) : code.match(/\S+/g) ?? [];
  const parameters = usage.match(/\S+/g) ?? [];
  const required = parameters.filter((parameter) => !parameter.startsWith("["));
  if (args.length >= required.length && args.length <= parameters.length) return args;
  throw new SyntaxError(`usage: ${name} ${usage}`.trim());
}

function help(wanted: string | undefined): string {
  const rows = [...COMMANDS].filter(([name]) => wanted === undefined || name === wanted)
    .map(([name, { usage, summary }]) => [`${name} ${usage}`, summary]);
  if (rows.length === 0) throw new RangeError(`there is no command ${wanted}; help lists them`);
  if (wanted !== undefined) return view.table(rows);
  return `${view.table(rows)}

A number may be an expression without spaces, with registers in it: x esp+8 16
Any other line is TypeScript, with top-level await, and with the machine as vm. Tab completes.`;
}

function resume(vm: Vm): void {
  if (vm.exit) throw new Error(`the guest cannot run on; it has ${view.state(vm)}`);
  vm.resume();
}

function dumpCommand(kind: string, space: (vm: Vm) => Pick<Vm["memory"], "read">): Command {
  return {
    usage: "ADDRESS [LENGTH]",
    summary: `show LENGTH bytes (${DEFAULT_DUMP}) at a ${kind} address`,
    run(context, start, count = String(DEFAULT_DUMP)) {
      const [address, length] = [addressOf(context, start), context.number(count)];
      if (length < 1 || length > LONGEST_DUMP) {
        throw new RangeError(`cannot show ${length} bytes; ask for 1 to ${LONGEST_DUMP}`);
      }
      return view.hexDump(address, space(context.vm).read(address, length));
    },
  };
}

/** JavaScript's `&` and `|` give signed results, so a negative number stands for a high address. */
function addressOf({ number }: Context, expression: string): number {
  const value = number(expression);
  if (value === (value | 0) || value === value >>> 0) return value >>> 0;
  throw new RangeError(`${expression} is not a 32-bit address`);
}

function listModules(vm: Vm): string {
  const list = (title: string, names: readonly string[]): string =>
    names.length > 0 ? `${title} ${names.join(", ")}` : "";
  return view.table(
    vm.modules.map((
      each,
    ) => [each.name, list("provides", each.provides), list("needs", each.needs)]),
  );
}

function describeModule(vm: Vm, wanted: string): string {
  const found = vm.modules.filter(({ name }) => name === wanted);
  if (found.length === 0) throw new RangeError(`there is no module ${wanted}; modules lists them`);
  return found.map((module) => view.value(module.describe() ?? {})).join("\n");
}

/** Text wholly in double quotes is read as JSON, which allows escapes and spaces at its ends. */
function unquoted(text: string): string {
  return /^"(?:[^"\\]|\\.)*"$/.test(text) ? JSON.parse(text) : text;
}
