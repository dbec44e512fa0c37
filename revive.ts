/** Pairs the modules of a snapshot with those of the caller, and makes built-in ones again. */

import { balloon } from "./devices/balloon/balloon.ts";
import { reviveBlk } from "./devices/blk/blk.ts";
import { reviveConsole } from "./devices/console/console.ts";
import { reviveNet } from "./devices/net/net.ts";
import { rng } from "./devices/rng/rng.ts";
import { reviveVsock } from "./devices/vsock/vsock.ts";
import { InputError } from "./runtime/errors.ts";
import type { Module, Recipe } from "./runtime/module.ts";
import { saved } from "./runtime/saved.ts";

/** The options are untrusted. What these make writes nothing on the host, and reaches no network. */
const REVIVERS: Record<string, (options: Recipe["options"]) => Module> = {
  balloon,
  blk: reviveBlk,
  net: reviveNet,
  rng,
  virtioConsole: reviveConsole,
  vsock: reviveVsock,
};

export const MODULE_RECORD = saved.object({
  name: saved.text,
  recipe: saved.optional(saved.object({ factory: saved.text, options: saved.dictionary })),
  /** It is one of the board's with other options, as `x86Cpu({ tier })` is. */
  standsIn: saved.flag,
});
export type ModuleRecord = ReturnType<typeof MODULE_RECORD>;

/** For each record, the caller's module that takes its place, if one does. */
export function matchModules(
  records: readonly ModuleRecord[],
  given: readonly Module[],
): (Module | undefined)[] {
  const matches = records.map((): Module | undefined => undefined);
  for (const telltale of ["name", "path", undefined]) {
    for (const module of given.filter((module) => !matches.includes(module))) {
      const wanted = telltale && module.recipe?.options[telltale];
      if (telltale && wanted === undefined) continue;
      const index = records.findIndex(({ name, recipe }, index) =>
        !matches[index] && name === module.name &&
        (!telltale || recipe?.options[telltale] === wanted)
      );
      if (index >= 0) matches[index] = module;
    }
  }
  return matches;
}

export function isRevivable({ recipe }: ModuleRecord): boolean {
  return recipe !== undefined && Object.hasOwn(REVIVERS, recipe.factory);
}

/** Undefined for a module that the board has its own form of. */
export function revive(record: ModuleRecord): Module | undefined {
  const { name, recipe, standsIn } = record;
  if (isRevivable(record)) return REVIVERS[recipe!.factory](recipe!.options);
  if (standsIn) return undefined;
  throw new InputError(
    `the saved machine had the module ${JSON.stringify(name)}; pass it in modules`,
  );
}
