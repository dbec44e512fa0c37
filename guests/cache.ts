/** A cache of folders, each of which is there whole or not at all. */

import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { InputError } from "../runtime/errors.ts";

const LOCK_POLL_MS = 200;

export interface CacheOptions {
  readonly cache: string;
  readonly progress: (message: string) => void;
  readonly signal: AbortSignal | undefined;
}

/** Where this user's cached files go. */
export function defaultCache(): string {
  const chosen = Deno.env.get("RINGSIDE_CACHE");
  if (chosen) return chosen;
  const home = Deno.env.get("HOME");
  const caches = Deno.env.get("XDG_CACHE_HOME") || (home && join(home, ".cache"));
  if (caches) return join(caches, "ringside");
  throw new InputError("HOME is not set; set RINGSIDE_CACHE to a folder for the Linux guest");
}

/**
 * Returns the folder `name`. If it is missing, `build` fills `output`, and may use `scratch`.
 * Of several processes that miss it at once, one builds and the others wait.
 */
export async function cached(
  name: string,
  options: CacheOptions,
  build: (output: string, scratch: string) => Promise<void>,
): Promise<string> {
  const folder = resolve(options.cache, name);
  if (await exists(folder)) return folder;
  using _lock = await lock(`${folder}.lock`, options);
  if (await exists(folder)) return folder;

  const work = `${folder}.partial`;
  const [output, scratch] = [join(work, "output"), join(work, "scratch")];
  // A builder that was killed leaves its work behind.
  if (await exists(work)) await Deno.remove(work, { recursive: true });
  try {
    await Deno.mkdir(output, { recursive: true });
    await Deno.mkdir(scratch);
    await build(output, scratch);
    await Deno.rename(output, folder);
  } finally {
    await Deno.remove(work, { recursive: true });
  }
  return folder;
}

/** Writes a file through to the disk, so that a power cut cannot leave a short one in the cache. */
export async function writeDurably(path: string, pieces: Iterable<Uint8Array>): Promise<void> {
  await Deno.writeFile(path, ReadableStream.from(pieces));
  using file = await Deno.open(path, { write: true });
  await file.syncData();
}

async function lock(path: string, { cache, progress, signal }: CacheOptions): Promise<Disposable> {
  const file = await Deno.mkdir(cache, { recursive: true })
    .then(() => Deno.open(path, { write: true, create: true }))
    .catch((error: Error) => {
      if (error instanceof Deno.errors.NotCapable) throw error;
      throw new InputError(
        `cannot write to the cache ${cache} (${error.message.split(" (os error")[0]}); ` +
          "set RINGSIDE_CACHE to a folder that you can write to",
      );
    });
  try {
    for (let tries = 0; !await file.tryLock(true); tries++) {
      if (tries === 0) progress("waiting for another process that is building this guest");
      await sleep(LOCK_POLL_MS);
      signal?.throwIfAborted();
    }
  } catch (error) {
    file.close();
    throw error;
  }
  return file;
}

async function exists(path: string): Promise<boolean> {
  try {
    await Deno.stat(path);
    return true;
  } catch (error) {
    if (error instanceof Deno.errors.NotCapable) throw error;
    return false;
  }
}
