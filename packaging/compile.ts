/** Makes the single binary. Arguments go on to `deno compile`, such as `--target`. */

import { dirname } from "node:path";
import { ENGINE_FLAGS } from "./engine-flags.js";

/** What the command opens by URL, which `deno compile` cannot find by following imports. */
export const INCLUDED = ["examples/guest/guest.elf", "examples/exercises", "repl/learn/worker.ts"];

if (import.meta.main) {
  const namesOutput = Deno.args.some((arg) => /^(-o|--output)/.test(arg));
  const compile = new Deno.Command(Deno.execPath(), {
    args: [
      ...["compile", "-A", "--no-check", "--exclude-unused-npm", ENGINE_FLAGS],
      ...INCLUDED.flatMap((path) => ["--include", path]),
      ...(namesOutput ? [] : ["--output", "ringside"]),
      ...Deno.args,
      "repl/main.ts",
    ],
    cwd: dirname(import.meta.dirname!),
  });
  Deno.exit((await compile.spawn().status).code);
}
