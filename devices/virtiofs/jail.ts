/**
 * The one place where a guest's names become paths of the host.
 *
 * The host never follows a symbolic link for the guest, which reads links and follows them in its
 * own tree. So a path is safe if each name is one plain component, no folder on the way is a link,
 * and the last name is not followed. Check and use are synchronous, so no guest of this process
 * can come between them. Where /proc is open to us the folder is pinned by a descriptor too, and
 * then no other process can either.
 */

import { closeSync, constants, lstatSync, openSync, readlinkSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { FileError } from "./errno.ts";

export const LONGEST_NAME = 255;
const DESCRIPTORS = "/proc/self/fd";
const NOT_IN_A_NAME = Deno.build.os === "windows" ? /[/\\:\0]/ : /[/\0]/;

export function isPlainName(name: string): boolean {
  return name !== "" && name !== "." && name !== ".." && !NOT_IN_A_NAME.test(name);
}

export class Jail {
  readonly #root: string;
  readonly #canPin = canUseDescriptorPaths();

  /** `root` is absolute, and has no link in it. */
  constructor(root: string) {
    this.#root = root;
  }

  /** Calls `use` with the host's path for `names`. It must not follow a link at that path. */
  at<Result>(names: readonly string[], use: (path: string) => Result): Result {
    if (names.length === 0) return use(this.#root);
    const last = names.at(-1)!;
    if (!isPlainName(last)) throw new FileError("EINVAL");
    return this.inside(names.slice(0, -1), (folder) => use(`${folder}/${last}`));
  }

  /** Calls `use` with a path that leads to the folder `names`, and may be followed. */
  inside<Result>(names: readonly string[], use: (folder: string) => Result): Result {
    if (!names.every(isPlainName)) throw new FileError("EINVAL");
    const folder = join(this.#root, ...names);
    if (!this.#canPin) {
      if (this.#reach(names, () => realpathSync(folder)) !== folder) throw new FileError("ESTALE");
      return use(folder);
    }
    const flags = constants.O_RDONLY | constants.O_DIRECTORY;
    const descriptor = this.#reach(names, () => openSync(folder, flags));
    try {
      const pinned = `${DESCRIPTORS}/${descriptor}`;
      if (readlinkSync(pinned) !== folder) throw new FileError("ESTALE");
      return use(pinned);
    } finally {
      closeSync(descriptor);
    }
  }

  /** How a path fails beyond a link would tell the guest what lies outside, so that is not said. */
  #reach<Result>(names: readonly string[], attempt: () => Result): Result {
    try {
      return attempt();
    } catch (error) {
      let path = this.#root;
      const hasLink = names.some((name) => lstatSync(path += `/${name}`).isSymbolicLink());
      throw hasLink ? new FileError("ESTALE") : error;
    }
  }
}

/** Deno opens /proc only to a script that has every permission. Asking must not prompt. */
function canUseDescriptorPaths(): boolean {
  const names = ["read", "write", "net", "env", "sys", "run", "ffi"] as const;
  if (!names.every((name) => Deno.permissions.querySync({ name }).state === "granted")) {
    return false;
  }
  try {
    return Deno.statSync(DESCRIPTORS).isDirectory;
  } catch {
    return false;
  }
}
