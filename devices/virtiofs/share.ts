/** What a guest can do to a shared folder. Every path comes from the jail, and none is followed. */

import fs, { type Stats } from "node:fs";
import { promisify } from "node:util";
import { saved } from "../../runtime/saved.ts";
import { FileError } from "./errno.ts";
import { type Handle, Handles, SAVED_HANDLES } from "./handles.ts";
import type { Jail } from "./jail.ts";
import { identityOf, type Node, Nodes, SAVED_NODES } from "./nodes.ts";

const { O_RDONLY, O_RDWR, O_WRONLY, O_CREAT, O_EXCL, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
/** A guest may not make a program that runs with the host user's rights. */
const FILE_MODE_BITS = 0o777;
const SET_ID_BITS = 0o6000;
const FOLDER_MODE_BITS = 0o1777;
const OWNER_READ_WRITE = 0o600;
const DOTS = [".", ".."];

export interface Entry {
  readonly node: Node;
  readonly stats: Stats;
}

export interface Listed {
  readonly name: string;
  readonly stats: Stats;
  readonly isDots: boolean;
  /** The position after it. */
  readonly next: number;
}

export interface Changes {
  readonly mode?: number;
  readonly size?: number;
  /** In milliseconds. */
  readonly atime?: number;
  readonly mtime?: number;
}

const STATE = saved.object({ nodes: SAVED_NODES, handles: SAVED_HANDLES });

export class Share {
  nodes = new Nodes();
  readonly handles = new Handles();

  constructor(private readonly jail: Jail, readonly readOnly: boolean) {}

  /** Ends the session: the guest knows only the root again. */
  clear(): void {
    this.handles.releaseAll();
    this.nodes = new Nodes();
  }

  save(): ReturnType<typeof STATE> {
    return { nodes: this.nodes.save(), handles: this.handles.save() };
  }

  restore(state: unknown): void {
    const { nodes, handles } = STATE(state, "share");
    this.nodes = new Nodes(nodes);
    this.handles.restore(handles, (id) => this.nodes.find(id));
  }

  lookup(parent: Node, name: string): Entry {
    const stats = this.#atName(parent, name, (path) => fs.lstatSync(path));
    return { node: this.nodes.remember(parent, name, stats), stats };
  }

  stat(node: Node): Stats {
    const descriptor = this.handles.descriptorOf(node);
    if (descriptor !== undefined) return fs.fstatSync(descriptor);
    return this.#atNode(node, (_, stats) => stats);
  }

  change(node: Node, { mode, size, atime, mtime }: Changes, handle?: Handle): void {
    this.#checkWritable();
    if (size !== undefined) this.#resize(node, size, handle);
    if (mode !== undefined) this.#changeMode(node, mode);
    if (atime === undefined && mtime === undefined) return;
    const before = this.stat(node);
    const times = [hostTime(atime ?? before.atimeMs), hostTime(mtime ?? before.mtimeMs)] as const;
    const descriptor = this.handles.descriptorOf(node);
    if (descriptor !== undefined) fs.futimesSync(descriptor, ...times);
    else this.#atNode(node, (path) => fs.lutimesSync(path, ...times));
  }

  readLink(node: Node): string {
    return this.#atNode(node, (path) => fs.readlinkSync(path));
  }

  makeFolder(parent: Node, name: string, mode: number): Entry {
    const { node } = this.#make(parent, name, (path) => fs.mkdirSync(path, 0o700));
    this.#changeMode(node, mode);
    return { node, stats: this.stat(node) };
  }

  /** The target is only text to the host, and may say anything. */
  makeLink(parent: Node, name: string, target: string): Entry {
    return this.#make(parent, name, (path) => fs.symlinkSync(target, path));
  }

  makeHardLink(parent: Node, name: string, to: Node): Entry {
    return this.#atNode(to, (existing, stats) => {
      // Some hosts would link to where a symbolic link leads.
      if (!stats.isFile()) throw new FileError("EPERM");
      return this.#make(parent, name, (path) => fs.linkSync(existing, path));
    });
  }

  /** Makes a file, and returns it open, whatever its mode allows. */
  create(parent: Node, name: string, mode: number): Entry & { handle: number } {
    this.#checkWritable();
    const flags = O_RDWR | O_CREAT | O_EXCL | O_NOFOLLOW;
    const descriptor = this.#atName(
      parent,
      name,
      (path) => fs.openSync(path, flags, OWNER_READ_WRITE),
    );
    let entry: Entry;
    try {
      fs.fchmodSync(descriptor, mode & FILE_MODE_BITS);
      entry = this.lookup(parent, name);
    } catch (error) {
      fs.closeSync(descriptor);
      throw error;
    }
    const handle = { node: entry.node, writable: true };
    this.handles.descriptors.get(handle, () => descriptor);
    return { ...entry, handle: this.handles.add(handle) };
  }

  remove(parent: Node, name: string, kind: "file" | "folder"): void {
    this.#checkWritable();
    this.#atName(parent, name, (path) => {
      const isFolder = fs.lstatSync(path).isDirectory();
      if (isFolder !== (kind === "folder")) throw new FileError(isFolder ? "EISDIR" : "ENOTDIR");
      Deno.removeSync(path);
    });
    this.nodes.removed(parent, name);
  }

  rename(parent: Node, name: string, newParent: Node, newName: string, replace: boolean): void {
    this.#checkWritable();
    this.#atName(parent, name, (from) =>
      this.#atName(newParent, newName, (to) => {
        if (!replace && fs.lstatSync(to, { throwIfNoEntry: false })) throw new FileError("EEXIST");
        fs.renameSync(from, to);
      }));
    this.nodes.renamed(parent, name, newParent, newName);
  }

  open(node: Node, writable: boolean): number {
    const handle = { node, writable };
    if (node.identity !== "folder") this.#descriptor(handle);
    return this.handles.add(handle);
  }

  read(handle: Handle, position: number, length: number): Uint8Array {
    const bytes = new Uint8Array(length);
    const descriptor = this.#descriptor(handle);
    let done = 0;
    for (let count = 1; count > 0 && done < length; done += count) {
      count = fs.readSync(descriptor, bytes, done, length - done, position + done);
    }
    return bytes.subarray(0, done);
  }

  write(handle: Handle, position: number, bytes: Uint8Array): number {
    if (!handle.writable) throw new FileError("EBADF");
    return fs.writeSync(this.#descriptor(handle), bytes, 0, bytes.length, position);
  }

  sync(handle: Handle): Promise<void> {
    return promisify(fs.fsync)(this.#descriptor(handle));
  }

  /**
   * Offers an open folder's entries from `position` on, until `take` refuses one. The names are
   * those that it had when the guest began to read, so that removing one does not move the rest.
   */
  list(handle: Handle, position: number, take: (entry: Listed) => boolean): void {
    const { node } = handle;
    if (position === 0) this.handles.listings.drop(handle);
    this.jail.inside(this.nodes.namesOf(node), (folder) => {
      const names = this.handles.listings.get(handle, () => fs.readdirSync(folder).sort());
      for (let at = position; at < DOTS.length + names.length; at++) {
        const isDots = at < DOTS.length;
        const name = isDots ? DOTS[at] : names[at - DOTS.length];
        const stats = isDots
          ? this.stat(name === ".." && node.places[0]?.parent || node)
          : statsIfThere(`${folder}/${name}`);
        if (stats && !take({ name, stats, isDots, next: at + 1 })) return;
      }
    });
  }

  space(): fs.StatsFs | undefined {
    if (Deno.permissions.querySync({ name: "sys", kind: "statfs" }).state !== "granted") return;
    return this.jail.inside([], (folder) => fs.statfsSync(folder));
  }

  #checkWritable(): void {
    if (this.readOnly) throw new FileError("EROFS");
  }

  #atName<Result>(parent: Node, name: string, use: (path: string) => Result): Result {
    return this.jail.at([...this.nodes.namesOf(parent), name], use);
  }

  /** Makes sure that the node's name still leads to it. */
  #atNode<Result>(node: Node, use: (path: string, stats: Stats) => Result): Result {
    return this.jail.at(this.nodes.namesOf(node), (path) => {
      const stats = fs.lstatSync(path, { throwIfNoEntry: false });
      if (!stats || identityOf(stats) !== node.identity) throw new FileError("ESTALE");
      return use(path, stats);
    });
  }

  #make(parent: Node, name: string, make: (path: string) => void): Entry {
    this.#checkWritable();
    this.#atName(parent, name, make);
    return this.lookup(parent, name);
  }

  #resize(node: Node, size: number, handle?: Handle): void {
    // node:fs would take it for 0.
    if (size < 0) throw new FileError("EINVAL");
    if (handle) fs.ftruncateSync(this.#descriptor(handle), size);
    else this.#withOpen(node, true, (descriptor) => fs.ftruncateSync(descriptor, size));
  }

  #changeMode(node: Node, mode: number): void {
    const bits = mode & (node.identity === "folder" ? FOLDER_MODE_BITS : FILE_MODE_BITS);
    const open = this.handles.descriptorOf(node);
    if (open !== undefined) return fs.fchmodSync(open, bits);
    try {
      this.#withOpen(node, false, (descriptor) => fs.fchmodSync(descriptor, bits));
    } catch (error) {
      if ((error as FileError).code !== "EACCES") throw error;
      // It is no link, as opening it has just shown, but its mode keeps even its owner out.
      this.#atNode(node, (path) => fs.chmodSync(path, bits));
    }
  }

  #descriptor(handle: Handle): number {
    return this.handles.descriptors.get(handle, () => this.#open(handle.node, handle.writable));
  }

  #withOpen(node: Node, writable: boolean, use: (descriptor: number) => void): void {
    const descriptor = this.#open(node, writable);
    try {
      use(descriptor);
    } finally {
      fs.closeSync(descriptor);
    }
  }

  /**
   * A link, a device node or a pipe would lead out of the folder, and is never opened. O_NOFOLLOW
   * is only a second fence: short of all permissions, Deno resolves a path before it opens it.
   */
  #open(node: Node, writable: boolean): number {
    if (writable) this.#checkWritable();
    return this.#atNode(node, (path, stats) => {
      if (!stats.isFile() && !stats.isDirectory()) throw new FileError("EPERM");
      const isReadable = (stats.mode & fs.constants.S_IRUSR) !== 0;
      const access = !writable ? O_RDONLY : isReadable ? O_RDWR : O_WRONLY;
      const descriptor = fs.openSync(path, access | O_NOFOLLOW | O_NONBLOCK);
      try {
        // The host's kernel would leave these on if we run as root.
        if (writable && stats.mode & SET_ID_BITS) {
          fs.fchmodSync(descriptor, stats.mode & FILE_MODE_BITS);
        }
        return descriptor;
      } catch (error) {
        fs.closeSync(descriptor);
        throw error;
      }
    });
  }
}

/** A listed name may have gone since, and one that is not UTF-8 is listed wrongly, and longer. */
function statsIfThere(path: string): Stats | undefined {
  try {
    return fs.lstatSync(path);
  } catch (error) {
    if (["ENOENT", "ENAMETOOLONG"].includes((error as FileError).code)) return undefined;
    throw error;
  }
}

/**
 * node:fs takes negative seconds for "now", and has only whole ones before 1970. It also rounds a
 * fraction down, where the nearest double may lie just short of the millisecond.
 */
function hostTime(ms: number): Date | number {
  if (ms < 0) return new Date(Math.floor(ms / 1000) * 1000);
  return ms / 1000 + (ms % 1000 ? 1e-6 : 0);
}
