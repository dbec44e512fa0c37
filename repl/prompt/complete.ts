/** What Tab offers. */

import type { Vm } from "../../mod.ts";
import { COMMANDS } from "./commands/all.ts";

/** A name at the end of the line, after a chain of plain properties, if any. */
const NAME_AT_END = /(?<![\w$.)\]])((?:[a-z_$][\w$]*\??\.)*)([\w$]*)$/i;

/** Returns the candidates, and the end of the line that they complete. No function is called. */
export function complete(line: string, vm: Vm, variables: object): [string[], string] {
  const [command, ...words] = line.trimStart().split(/\s+/);
  const argument = words.pop();
  if (argument !== undefined) {
    const choices = COMMANDS.get(command)?.choices?.(vm, words, argument) ?? [];
    if (choices.length > 0) return startingWith(argument, choices);
  }

  const [whole, chain, start] = NAME_AT_END.exec(line) ?? [];
  if (whole === undefined) return [[], ""];
  if (chain !== "") {
    const names = propertyNames(follow(chain.match(/[\w$]+/g)!, variables));
    return startingWith(whole, names.map((name) => chain + name));
  }
  const commands = line.trimStart() === start ? [...COMMANDS.keys()] : [];
  const globals = start === "" ? [] : Object.getOwnPropertyNames(globalThis);
  return startingWith(start, [...commands, ...Object.keys(variables), ...globals]);
}

function startingWith(start: string, names: readonly string[]): [string[], string] {
  return [[...new Set(names)].filter((name) => name.startsWith(start)).sort(), start];
}

function follow(path: readonly string[], variables: object): unknown {
  try {
    const root: unknown = path[0] in variables ? variables : globalThis;
    return path.reduce((value, name) => (value as Record<string, unknown>)[name], root);
  } catch {
    return undefined;
  }
}

function propertyNames(value: unknown): string[] {
  if (value === undefined || value === null || value === Object.prototype) return [];
  // The own properties of these are their elements, and there may be millions.
  const isSequence = typeof value === "string" || ArrayBuffer.isView(value);
  const own = isSequence ? [] : Object.getOwnPropertyNames(value);
  return [...own, ...propertyNames(Object.getPrototypeOf(value))]
    .filter((name) => /^[a-z_$][\w$]*$/i.test(name) && name !== "constructor");
}
