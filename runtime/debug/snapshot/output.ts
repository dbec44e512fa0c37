/** Writes the files of snapshots and recordings. */

import { basename, dirname, join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { firstLine } from "../../boot/file.ts";
import { InputError } from "../../errors.ts";
import type { FileKind } from "./frames.ts";

/** They hold all of a guest's memory, and so its secrets. */
export const OWNER_ONLY = 0o600;

export function writeAll(file: Deno.FsFile, bytes: Uint8Array): void {
  for (let done = 0; done < bytes.length;) done += file.writeSync(bytes.subarray(done));
}

export function cannotWrite(kind: FileKind, path: string | URL, error: unknown): InputError {
  const reason = error instanceof Deno.errors.NotFound
    ? "its folder does not exist"
    : firstLine(error);
  const message = `the ${kind} ${JSON.stringify(String(path))} cannot be written: ${reason}`;
  return new InputError(message, { cause: error });
}

/** Whenever the process dies, `path` holds all that it held before, or all of `chunks`. */
export async function writeAtomically(
  path: string | URL,
  chunks: Iterable<Uint8Array>,
): Promise<void> {
  const target = await resolve(path instanceof URL ? fileURLToPath(path) : path);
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

/** A rename would replace a link or a device, where a write would go through it. */
async function resolve(path: string): Promise<string> {
  const found = await Deno.stat(path).catch(() => undefined);
  if (!found) return path;
  if (!found.isFile) throw new Error("it is not a regular file");
  return await Deno.realPath(path);
}
