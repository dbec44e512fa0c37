/** What a monitor command is, and how its line is read. Each is a thin view over the API. */

import type { Vm } from "../../../mod.ts";
import type { Expressions } from "../expressions.ts";
import type { Tracer } from "../tracer.ts";
import { state } from "../views/machine.ts";

/** What every command can reach. */
export interface Context {
  readonly vm: Vm;
  readonly expressions: Expressions;
}

/** What only the prompt offers. gdb's `monitor` has none of it. */
export interface PromptContext extends Context {
  /** Aborts at Ctrl-C. */
  readonly signal: AbortSignal;
  readonly tracer: Tracer;
  /** For what comes after the command has returned. */
  print(text: string): void;
  showOutput(shown: boolean): void;
  attachConsole(): Promise<void>;
  quit(): void;
}

export interface Command<Reach = PromptContext> {
  /** Its arguments, the optional ones in brackets. TEXT is the rest of the line, as typed. */
  readonly usage: string;
  readonly summary: string;
  /** Arguments that make the line TypeScript after all. */
  readonly typeScript?: RegExp;
  /** Returns what to print. */
  run(context: Reach, ...args: string[]): string | void | Promise<string | void>;
  /** What the argument after `earlier` can be, for completion. It begins with `start`. */
  choices?(vm: Vm, earlier: readonly string[], start: string): readonly string[];
}

export type Commands<Reach = PromptContext> = Record<string, Command<Reach>>;

const QUOTED = /"(?:[^"\\]|\\.)*"/;
const WORD = new RegExp(`(?:${QUOTED.source}|\\S)+`, "g");

/** Splits a line into its first word, if that could name a command, and the rest. */
export function splitLine(line: string): [name: string, rest: string] {
  const [, name = "", rest = ""] = /^\s*([a-z]+)(?:\s+(.*?))?\s*$/.exec(line) ?? [];
  return [name, rest];
}

/** Splits what follows a command's name into its arguments, as its usage says. */
export function parseArguments(name: string, usage: string, rest: string): string[] {
  const words: string[] = rest.match(WORD) ?? [];
  const comment = words.findIndex((word) => word.startsWith("//"));
  if (comment >= 0) words.length = comment;
  const args = usage.includes("TEXT") ? [rest].filter(Boolean) : words;
  const count = (text: string): number => text.match(/\S+/g)?.length ?? 0;
  const most = usage.includes("...") ? Infinity : count(usage);
  if (args.length >= count(usage.replace(/\[.*\]/, "")) && args.length <= most) return args;
  throw new SyntaxError(`usage: ${name} ${usage}`.trim());
}

/** Text wholly in double quotes is read as JSON, which allows escapes and spaces. */
export function unquoted(text: string): string {
  return QUOTED.exec(text)?.[0] === text ? JSON.parse(text) : text;
}

export function resume(vm: Vm): void {
  if (vm.exit) throw new Error(`the guest cannot run on; it has ${state(vm)}`);
  vm.resume();
}

export function firstIsSymbol(vm: Vm, earlier: readonly string[], start: string): string[] {
  // All of Linux's would fill a thousand screens.
  return earlier.length === 0 && start !== "" ? vm.symbols.names(start) : [];
}
