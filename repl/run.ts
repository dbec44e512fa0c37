/** `ringside run`: the guest's console on stdin and stdout, until the guest stops. */

import { Buffer } from "node:buffer";
import type { Exit, Vm } from "../mod.ts";
import { Ending, type Lifetime, STATUS, unlessAborted } from "./lifetime.ts";
import { finding } from "./prompt/views/devices.ts";
import type { Started } from "./start.ts";
import { ESCAPE_KEY, lendDisplay, note, readInput, setRaw, writeOutput } from "./terminal.ts";

/** The guest is held while this much of its output waits for a slow reader. */
const BACKLOG_LIMIT = 64 * 1024;

/** Sees each piece of input. Returns an exit status if the user wants to quit. */
export type QuitKeys = (bytes: Uint8Array) => number | undefined;

const escapeKey: QuitKeys = (bytes) =>
  bytes.includes(ESCAPE_KEY) && Deno.stdin.isTerminal() ? STATUS.success : undefined;

export async function run(
  { vm, gdb }: Started,
  lifetime: Lifetime,
  quitKeys: QuitKeys = escapeKey,
): Promise<never> {
  setRaw(true);
  lendDisplay();
  const drained = forwardOutput(vm, lifetime);
  lifetime.defer(() => {
    vm.stop();
    return drained();
  });
  forwardInput(vm, lifetime, quitKeys);
  vm.on("finding", (found) => note(finding(found)));
  if (gdb) await unlessAborted(gdb.finished(), lifetime.signal);
  else vm.resume();
  const exit = await vm.wait({ signal: lifetime.signal });
  await drained();
  // Nobody here stopped it, so say why it ends: the recording may be unfinished.
  if (exit.reason === "killed" && vm.replaying) throw new Ending(STATUS.success, exit.message);
  throw endingFor(exit);
}

/** What the way a guest stopped means for the process. */
export function endingFor(exit: Exit): Ending {
  if (exit.reason !== "crash") return new Ending(STATUS.success);
  return new Ending(STATUS.crash, `the guest crashed: ${exit.message}`);
}

/** Returns a function that waits until all output so far is written. */
function forwardOutput(vm: Vm, lifetime: Lifetime): () => Promise<void> {
  const backlog: Uint8Array[] = [];
  let backlogSize = 0;
  let held = false;
  let writing = Promise.resolve();

  async function flush(): Promise<void> {
    const bytes = Buffer.concat(backlog.splice(0));
    backlogSize = 0;
    if (held) vm.resume();
    held = false;
    await writeOutput(bytes);
  }

  vm.on("output", ({ bytes }) => {
    if (backlog.length === 0) writing = writing.then(flush).catch((error) => lifetime.end(error));
    backlog.push(bytes);
    backlogSize += bytes.length;
    if (backlogSize > BACKLOG_LIMIT && vm.state === "running") {
      held = true;
      vm.pause();
    }
  });
  return () => writing;
}

async function forwardInput(vm: Vm, lifetime: Lifetime, quitKeys: QuitKeys): Promise<void> {
  const typed = Deno.stdin.isTerminal();
  const writer = vm.console.writable.getWriter();
  for await (const bytes of readInput()) {
    const status = quitKeys(bytes);
    if (status !== undefined) return lifetime.end(new Ending(status));
    // A pipe waits for the guest. Keys must not, or a deaf guest would block the escape key.
    if (typed) vm.console.write(bytes);
    else await writer.write(bytes);
  }
}
