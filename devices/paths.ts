/** Paths of the host, as the options of devices give them. */

import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { InputError } from "../runtime/errors.ts";

export function isPath(value: unknown): value is string | URL {
  return value instanceof URL || (typeof value === "string" && value !== "");
}

/** So that it means the same to a process with another working folder. */
export function absolute(path: string | URL): string {
  if (typeof path === "string") return resolve(path);
  if (path.protocol === "file:") return fileURLToPath(path);
  throw new InputError(`${path} is not a file's URL`);
}

/** Why a file operation failed, without the path that Deno adds. */
export function reasonOf(error: unknown): string {
  return String((error as Error).message).split(/:|\n/)[0];
}
