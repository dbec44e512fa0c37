/** Starts a Linux guest from a snapshot of an earlier boot, and makes that snapshot if need be. */

import { createHash } from "node:crypto";
import { unlessRefused } from "../../boot/file.ts";
import { type FileSource, memorySize, type RestoreOptions, type VmOptions } from "../../options.ts";
import type { DebugLayer } from "../layer.ts";

const BOOT_TIMEOUT_MS = 600_000;
/** Other modules hold things of the caller's, such as a disk, that one boot cannot settle for all. */
const CACHEABLE: readonly (string | undefined)[] = ["rng", "balloon"];
const KEY_LENGTH = 16;
/** The agent answers while init is still at work, and each restore would have to finish that. */
const SETTLE = ["sleep", "1"];

type Saveable<Vm> = DebugLayer & {
  save(path: string): Promise<void>;
  fork(options: RestoreOptions): Promise<Vm>;
};

export interface Maker<Vm> {
  create(options: VmOptions): Promise<Vm>;
  restore(file: string, options: RestoreOptions): Promise<Vm>;
}

/** Returns a paused machine whose agent answers. */
export async function startBooted<Vm extends Saveable<Vm>>(
  maker: Maker<Vm>,
  { bootCache, ...options }: VmOptions,
): Promise<Vm> {
  const { modules = [], history, record, pauseOnFinding, clock } = options;
  const isCacheable = modules.every(({ recipe }) => CACHEABLE.includes(recipe?.factory));
  if (!isCacheable) return await boot(await maker.create(options));
  const path = `${bootCache}.${await keyOf(options)}`;
  const wallClock = clock === "virtual" ? "saved" : "host";
  const copying: RestoreOptions = { modules, history, record, pauseOnFinding, wallClock };
  const cached = await unlessRefused(() => maker.restore(path, copying));
  if (cached) return cached;
  await using first = await boot(
    await maker.create({ ...options, history: false, record: undefined, pauseOnFinding: false }),
    SETTLE,
  );
  // A cache that cannot be written only costs the next caller a boot.
  await unlessRefused(() => first.save(path));
  return await first.fork(copying);
}

async function boot<Vm extends DebugLayer>(vm: Vm, command = ["true"]): Promise<Vm> {
  try {
    await vm.exec(command, { timeout: BOOT_TIMEOUT_MS });
    await vm.pause();
    return vm;
  } catch (error) {
    await vm[Symbol.asyncDispose]();
    throw error;
  }
}

async function keyOf(options: VmOptions): Promise<string> {
  const { kernel, initrd, symbols, cmdline, platform, clock, seed, modules = [] } = options;
  const files = await Promise.all([kernel, initrd, symbols].map(fingerprint));
  const recipes = modules.map(({ recipe }) => recipe);
  const facts = [files, cmdline, memorySize(options.memory), platform, clock, seed, recipes];
  return digest(JSON.stringify(facts)).slice(0, KEY_LENGTH);
}

async function fingerprint(file: FileSource | undefined): Promise<unknown> {
  if (file === undefined) return undefined;
  if (file instanceof Uint8Array) return digest(file);
  const found = await Deno.stat(file).catch(() => undefined);
  return [String(file), found?.size, found?.mtime, found?.ino];
}

function digest(content: string | Uint8Array): string {
  return createHash("sha256").update(content).digest("hex");
}
