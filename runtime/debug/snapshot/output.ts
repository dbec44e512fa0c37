/** Writes the files of snapshots and recordings. */

import { basename, dirname, join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { asUrl, firstLine } from "../../boot/file.ts";
import { InputError } from "../../errors.ts";
import type { FileKind } from "./frames.ts";

/** They hold all of a guest's memory, and so its secrets. */
const OWNER_ONLY = 0o600;

export function writeAll(file: Deno.FsFile, bytes: Uint8Array): void {
  for (let done = 0; done < bytes.length;) done += file.writeSync(bytes.subarray(done));
}

export function cannotWrite(kind: FileKind, path: string | URL, error: unknown): InputError {
  const label = `the ${kind} ${JSON.stringify(String(path))}`;
  return new InputError(`${label} cannot be written: ${explain(kind, error)}`, { cause: error });
}

/** Never names the temporary file, which the user has not heard of. */
function explain(kind: FileKind, error: unknown): string {
  if (error instanceof Deno.errors.NotFound) return "its folder does not exist";
  if (error instanceof Deno.errors.NotCapable && kind === "snapshot") {
    return "that takes --allow-read and --allow-write for its folder";
  }
  return firstLine(error).replace(/ \(os error.*/, "");
}

/** Opens a file to be written bit by bit. One that is a disk or a recording in use is left alone. */
export function openAfresh(path: string | URL): Deno.FsFile {
  using onFailure = new DisposableStack();
  const options = { write: true, create: true, mode: OWNER_ONLY };
  const file = onFailure.use(Deno.openSync(localPath(path), options));
  if (file.statSync().isFile) {
    if (!file.tryLockSync(true)) throw new Error("it is in use by another writer");
    file.truncateSync();
  }
  onFailure.move();
  return file;
}

/** Whenever the process dies, `path` holds all that it held before, or all of `chunks`. */
export async function writeAtomically(
  path: string | URL,
  chunks: Iterable<Uint8Array>,
): Promise<void> {
  const target = await resolve(localPath(path));
  const temporary = join(
    dirname(target),
    `.${basename(target).slice(0, 50)}.${crypto.randomUUID()}`,
  );
  using file = await Deno.open(temporary, { write: true, createNew: true, mode: OWNER_ONLY });
  try {
    for (const chunk of chunks) {
      writeAll(file, chunk);
      await setImmediate();
    }
    await file.sync();
    await Deno.rename(temporary, target);
  } catch (error) {
    await Deno.remove(temporary);
    throw error;
  }
}

/** A file URL may come as text, as it may when the file is read. */
function localPath(path: string | URL): string {
  const url = asUrl(path);
  return url ? fileURLToPath(url) : String(path);
}

/** A rename would replace a link or a device, where a write would go through it. */
async function resolve(path: string): Promise<string> {
  const found = await Deno.stat(path).catch(() => undefined);
  if (!found) return path;
  if (!found.isFile) throw new Error("it is not a regular file");
  return await Deno.realPath(path);
}
