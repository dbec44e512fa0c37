/** `ringside repl`. */

import { type Lifetime, unlessAborted } from "../lifetime.ts";
import type { GuestKind } from "../machine-flags.ts";
import type { Started } from "../start.ts";
import { ESCAPE_KEY_NAME } from "../terminal.ts";

const HELP = "help lists the commands; any other line is TypeScript, with the machine as vm.";

const HINTS: Partial<Record<PromptOptions["kind"], string>> = {
  served: `The rings are the other machine's: try devices, ring, why, trace and fault.
${HELP}`,
  bundled: `This is the bundled lguest kernel. To talk to its shell: send help, or console.
To watch the Host: trace hypercalls, then send run heap. Or shadow, or stats.
${HELP}`,
  bare: `This is a bare pc board, so you are the driver: try vm.bus.in(0x3fd, 1).
To boot a guest, start again with --linux, or with the path of a kernel.
${HELP}`,
};

const GUEST_HINT = "help lists the commands. Ctrl-C pauses the guest; " +
  `console attaches to it until ${ESCAPE_KEY_NAME}.`;

export interface PromptOptions {
  readonly kind: GuestKind | "served";
  readonly paused: boolean;
}

export async function openPrompt(
  { vm, gdb }: Started,
  lifetime: Lifetime,
  { kind, paused }: PromptOptions,
): Promise<void> {
  const onTerminal = Deno.stdin.isTerminal() && Deno.stdout.isTerminal();
  const frontEnd = onTerminal
    ? new (await import("./interactive.ts")).Interactive(vm, lifetime)
    : new (await import("./script.ts")).Script(vm, lifetime, gdb?.finished);
  if (onTerminal) frontEnd.print(HINTS[kind] ?? GUEST_HINT);
  // A bare board stays paused too: it has no instruction to run.
  if (!paused && !gdb && kind !== "bare") vm.resume();
  await unlessAborted(frontEnd.run(), lifetime.signal);
}
