/** `--plugin FILE`: the modules that a user's file exports. */

import { pathToFileURL } from "node:url";
import { stripVTControlCharacters } from "node:util";
import { InputError, type Module } from "../mod.ts";
import { errorMessage, lineIn } from "./text.ts";

/**
 * The default export is a module, a list of modules, or a function that returns either. Without
 * one, every named export that is a module counts.
 */
export async function loadPlugin(path: string): Promise<Module[]> {
  const exported = await exportsOf(path).catch((error) => {
    // A syntax error goes on to draw the line of source.
    const [summary] = stripVTControlCharacters(errorMessage(error)).split("\n");
    const line = lineIn(error, pathToFileURL(path).href);
    throw new InputError(
      `cannot load the plug-in ${path}: ${line ? `line ${line}: ` : ""}${summary}`,
    );
  });
  if (exported.length > 0 && exported.every(isModule)) return exported;
  throw new InputError(
    `the plug-in ${path} exports no module; write export default defineModule({ name, setup })`,
  );
}

async function exportsOf(path: string): Promise<unknown[]> {
  const exports = await import(pathToFileURL(path).href);
  if (!("default" in exports)) return Object.values(exports).filter(isModule);
  return [typeof exports.default === "function" ? await exports.default() : exports.default].flat();
}

function isModule(value: unknown): value is Module {
  return typeof (value as Partial<Module> | undefined)?.setup === "function";
}
