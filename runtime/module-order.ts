/** Decides which modules make a machine, and in what order they are set up. */

import { InputError } from "./errors.ts";
import type { Module } from "./module.ts";

/**
 * The board comes first, then the user's modules that replace something of the board's, then the
 * rest, each in list order. A module is pulled forward when an earlier one needs what it provides.
 */
export function orderModules(board: readonly Module[], extras: readonly Module[]): Module[] {
  const kept = board.filter((builtIn) => !extras.some((extra) => supersedes(extra, builtIn)));
  const listed = [...kept, ...extras];
  checkNames(extras);

  const ordered = new Set<Module>();
  const visit = (module: Module, path: readonly Module[]): void => {
    if (ordered.has(module)) return;
    if (path.includes(module)) {
      const cycle = [...path.slice(path.indexOf(module)), module].map(({ name }) => name);
      throw new InputError(`modules need each other in a circle: ${cycle.join(" -> ")}`);
    }
    for (const earlier of prerequisites(module, listed)) visit(earlier, [...path, module]);
    ordered.add(module);
  };
  const replacements = extras.filter((extra) => board.some((other) => overlap(extra, other)));
  for (const module of [...kept, ...replacements, ...extras]) visit(module, []);
  return [...ordered];
}

function provides(module: Module, service: string): boolean {
  return module.provides?.includes(service) ?? false;
}

function overlap(a: Module, b: Module): boolean {
  return a.provides?.some((service) => provides(b, service)) ?? false;
}

/** The same module with other options, such as `x86Cpu({ tier })`: the board's is left out. */
function supersedes(extra: Module, builtIn: Module): boolean {
  const wraps = extra.needs?.some((service) => provides(builtIn, service));
  return extra.name === builtIn.name && overlap(extra, builtIn) && !wraps;
}

/** A name shared with the board is no mistake: nobody should have to know its chips by heart. */
function checkNames(extras: readonly Module[]): void {
  extras.forEach((module, index) => {
    const twins = extras.slice(0, index).filter(({ name }) => name === module.name);
    if (twins.includes(module)) {
      throw new InputError(`the module "${module.name}" is listed twice; list it once`);
    }
    if (twins.length > 0 && !module.repeatable) {
      throw new InputError(`two modules are named "${module.name}"; rename one`);
    }
  });
}

/** Earlier links of each chain that `module` is part of, and every provider of its other needs. */
function prerequisites(module: Module, listed: readonly Module[]): Module[] {
  const earlier = listed.slice(0, listed.indexOf(module));
  const found = earlier.filter((other) => overlap(module, other));
  for (const need of module.needs ?? []) {
    const candidates = provides(module, need) ? earlier : listed;
    const providers = candidates.filter((other) => provides(other, need));
    if (providers.length === 0) {
      const offered = new Set(candidates.flatMap((other) => other.provides ?? []));
      throw new InputError(
        `the module "${module.name}" needs "${need}", which no other module provides; ` +
          `they provide ${[...offered].join(", ") || "nothing"}`,
      );
    }
    found.push(...providers);
  }
  return found;
}
