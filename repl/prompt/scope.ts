/** The variables of the prompt, and the running of code among them. */

import { pathToFileURL } from "node:url";
import * as ringside from "../../mod.ts";
import { unlessAborted } from "../lifetime.ts";
import { HELPERS, type Helpers, rewrite } from "./rewrite.ts";

export class Scope implements AsyncDisposable {
  /** Kept apart from the globals, so that `const process = 1` breaks nothing. */
  readonly variables: Record<string, unknown> = Object.create(null);
  readonly #resources = new AsyncDisposableStack();
  readonly #helpers: Helpers;

  /** `interruption` returns the signal that the next Ctrl-C will abort. */
  constructor(vm: ringside.Vm, interruption: () => AbortSignal) {
    Object.assign(this.variables, ringside, { vm });
    this.#helpers = {
      interruptible: (value) => unlessAborted(value, interruption()),
      load,
      use: (resource) => this.#resources.use(resource as Disposable),
    };
  }

  /** Returns the value of the last statement in a list, if that is an expression. */
  run(javaScript: string): Promise<[unknown] | undefined> {
    const { body, names } = rewrite(javaScript);
    const code = `with (this) return async () => { "use strict";\n${body}\n}`;
    const start = new Function(HELPERS, code).call(this.variables, this.#helpers);
    for (const name of names) this.variables[name] ??= undefined;
    return start();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#resources.disposeAsync();
  }
}

async function load(
  specifier: string,
  options?: ImportCallOptions,
  names: string[] = [],
): Promise<unknown> {
  const url = /^\.\.?\//.test(specifier) ? pathToFileURL(specifier).href : specifier;
  const exports = await import(url, options);
  const missing = names.find((name) => !(name in exports));
  if (missing) throw new SyntaxError(`${specifier} has no export named ${missing}`);
  return exports;
}
