/** `--exec`: one command in the Linux guest, on this process's own streams. */

import { InputError, type Vm } from "../mod.ts";
import { Ending, type Lifetime, unlessAborted } from "./lifetime.ts";
import { endingFor } from "./run.ts";
import type { Started } from "./start.ts";
import { readInput, writeOutput } from "./terminal.ts";

/** Linux ends its processes, the agent among them, a while before it powers off. */
const SHUTDOWN_MS = 15_000;

export async function exec(
  { vm, gdb }: Started,
  command: string,
  lifetime: Lifetime,
): Promise<never> {
  const { signal } = lifetime;
  await unlessAborted(gdb?.resumed(), signal);
  const child = vm.spawn(command, { stdin: ReadableStream.from(readInput()), signal });
  const copies = Promise.all([copy(child.stdout, Deno.stdout), copy(child.stderr, Deno.stderr)]);
  const finished = await unlessAborted(Promise.all([child.status, copies]), signal)
    .catch((error) => unlessGuestStops(vm, error, signal));
  if (finished) throw new Ending(finished[0].code);
  await unlessAborted(Promise.allSettled([copies, gdb?.finished()]), signal);
  throw endingFor(await vm.wait());
}

/** Throws `error` again, unless the command was lost because the guest is on its way down. */
async function unlessGuestStops(vm: Vm, error: unknown, signal: AbortSignal): Promise<undefined> {
  if (error instanceof InputError || error instanceof Deno.errors.BrokenPipe) throw error;
  await vm.wait({ timeout: SHUTDOWN_MS, signal }).catch(() => Promise.reject(error));
}

async function copy(from: ReadableStream<Uint8Array>, to: typeof Deno.stdout): Promise<void> {
  for await (const bytes of from) await writeOutput(bytes, to);
}
