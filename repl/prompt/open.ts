/** `ringside repl`. */

import type { Vm } from "../../mod.ts";
import { type Lifetime, unlessAborted } from "../lifetime.ts";
import { ESCAPE_KEY_NAME } from "../terminal.ts";
import { Script } from "./script.ts";

const BARE_HINT =
  `This is a bare pc board with no kernel, so you are the driver: try vm.bus.in(0x3fd, 1).
To boot a guest, start again with --linux, or with the path of a kernel.
help lists the commands; any other line is TypeScript, with the machine as vm.`;

const GUEST_HINT = "help lists the commands. Ctrl-C pauses the guest; " +
  `console attaches to it until ${ESCAPE_KEY_NAME}.`;

export interface PromptOptions {
  /** The machine has no kernel. */
  readonly bare: boolean;
  readonly paused: boolean;
}

export async function openPrompt(
  vm: Vm,
  lifetime: Lifetime,
  options: PromptOptions,
): Promise<void> {
  const onTerminal = Deno.stdin.isTerminal() && Deno.stdout.isTerminal();
  const FrontEnd = onTerminal ? (await import("./interactive.ts")).Interactive : Script;
  const frontEnd = new FrontEnd(vm, lifetime);
  if (onTerminal) frontEnd.print(options.bare ? BARE_HINT : GUEST_HINT);
  // A bare board stays paused too: it has no instruction to run.
  if (!options.paused && !options.bare) vm.resume();
  await unlessAborted(frontEnd.run(), lifetime.signal);
}
