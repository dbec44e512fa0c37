/** `--exec`: one command in the Linux guest, on this process's own streams. */

import { Ending, type Lifetime, unlessAborted } from "./lifetime.ts";
import { endingFor } from "./run.ts";
import type { Started } from "./start.ts";
import { readInput, writeOutput } from "./terminal.ts";

export async function exec(
  { vm, gdb }: Started,
  command: string,
  lifetime: Lifetime,
): Promise<never> {
  const { signal } = lifetime;
  await unlessAborted(gdb?.resumed(), signal);
  const child = vm.spawn(command, { stdin: ReadableStream.from(readInput()), signal });
  const copies = Promise.all([copy(child.stdout, Deno.stdout), copy(child.stderr, Deno.stderr)]);
  try {
    const [{ code }] = await unlessAborted(Promise.all([child.status, copies]), signal);
    throw new Ending(code);
  } catch (error) {
    if (error instanceof Ending || !vm.exit) throw error;
    await unlessAborted(Promise.allSettled([copies, gdb?.finished()]), signal);
    throw endingFor(vm.exit);
  }
}

async function copy(from: ReadableStream<Uint8Array>, to: typeof Deno.stdout): Promise<void> {
  for await (const bytes of from) await writeOutput(bytes, to);
}
