/** The files and folders that the guest knows by number, and the names that lead to them. */

import type { Stats } from "node:fs";
import { saved } from "../../runtime/saved.ts";
import { FileError } from "./errno.ts";

const ROOT_ID = 1;
/** Of nodes, and again of names: more than a guest with 4 GiB keeps in its caches. */
const MAX_KNOWN = 1_000_000;

/** Tells a file from another that has taken its name. A folder is known by its name alone. */
export function identityOf(stats: Stats): string {
  return stats.isDirectory() ? "folder" : `${stats.isFile() ? "file" : "other"} ${stats.ino}`;
}

interface Place {
  readonly parent: Node;
  readonly name: string;
}

export interface Node {
  readonly id: number;
  readonly identity: string;
  /** None for the root or once it is deleted, and several with hard links. The last is used. */
  readonly places: Place[];
  children?: Map<string, Node>;
  /** The guest gives each of these back with FORGET. */
  lookups: number;
  /** A file's device and inode on the host. */
  inode?: string;
}

export const SAVED_NODES = saved.object({
  nextId: saved.count,
  nodes: saved.list(
    saved.object({
      id: saved.count,
      identity: saved.text,
      places: saved.list(saved.object({ parent: saved.count, name: saved.text })),
      lookups: saved.number,
      inode: saved.optional(saved.text),
    }),
    0,
    MAX_KNOWN,
  ),
});
type SavedNodes = ReturnType<typeof SAVED_NODES>;

export class Nodes {
  readonly #byId = new Map<number, Node>();
  /** Hard links share a node, so that the guest keeps one cache for them. */
  readonly #byInode = new Map<string, Node>();
  #nextId = ROOT_ID + 1;
  #names = 0;

  constructor(state?: SavedNodes) {
    this.#byId.set(ROOT_ID, { id: ROOT_ID, identity: "folder", places: [], lookups: 1 });
    if (!state) return;
    this.#nextId = state.nextId;
    const others = state.nodes.filter(({ id }) => id !== ROOT_ID);
    for (const node of others) this.#byId.set(node.id, { ...node, places: [] });
    for (const { id, places, inode } of others) {
      if (inode) this.#byInode.set(inode, this.get(id));
      for (const place of places) {
        const parent = this.find(place.parent);
        if (parent) this.#attach(this.get(id), parent, place.name);
      }
    }
  }

  get count(): number {
    return this.#byId.size;
  }

  find(id: number): Node | undefined {
    return this.#byId.get(id);
  }

  get(id: number): Node {
    const node = this.find(id);
    if (!node) throw new FileError("ESTALE");
    return node;
  }

  /** The names from the root down to a node. */
  namesOf(node: Node): string[] {
    const names = [];
    while (node.id !== ROOT_ID) {
      const place = node.places.at(-1);
      // Only a forged snapshot can make a path longer than there are nodes.
      if (!place || names.length > this.count) throw new FileError("ESTALE");
      names.push(place.name);
      node = place.parent;
    }
    return names.reverse();
  }

  /** Counts one more lookup of a name, which now leads to `stats`. */
  remember(parent: Node, name: string, stats: Stats): Node {
    const identity = identityOf(stats);
    const inode = stats.isFile() ? `${stats.dev} ${stats.ino}` : undefined;
    let node = parent.children?.get(name);
    if (node?.identity !== identity) {
      if (Math.max(this.count, this.#names) >= MAX_KNOWN) throw new FileError("ENOMEM");
      const linked = inode && stats.nlink > 1 ? this.#byInode.get(inode) : undefined;
      node = linked?.places.length
        ? linked
        : { id: this.#nextId++, identity, places: [], lookups: 0 };
      this.#byId.set(node.id, node);
    }
    this.#attach(node, parent, name);
    if (inode) this.#byInode.set(node.inode = inode, node);
    node.lookups++;
    return node;
  }

  forget(id: number, lookups: number): void {
    const node = this.find(id);
    if (!node || id === ROOT_ID || (node.lookups -= lookups) > 0) return;
    this.#byId.delete(id);
    if (node.inode && this.#byInode.get(node.inode) === node) this.#byInode.delete(node.inode);
    for (const { parent, name } of [...node.places]) this.removed(parent, name);
    for (const name of node.children?.keys() ?? []) this.removed(node, name);
  }

  removed(parent: Node, name: string): void {
    const places = parent.children?.get(name)?.places;
    if (!places) return;
    places.splice(places.findIndex((place) => place.parent === parent && place.name === name), 1);
    parent.children!.delete(name);
    this.#names--;
  }

  renamed(parent: Node, name: string, newParent: Node, newName: string): void {
    const node = parent.children?.get(name);
    this.removed(parent, name);
    if (node) this.#attach(node, newParent, newName);
    else this.removed(newParent, newName);
  }

  save(): SavedNodes {
    const nodes = [...this.#byId.values()].map(({ id, identity, places, lookups, inode }) => {
      const named = places.map(({ parent, name }) => ({ parent: parent.id, name }));
      return { id, identity, places: named, lookups, inode };
    });
    return { nextId: this.#nextId, nodes };
  }

  #attach(node: Node, parent: Node, name: string): void {
    this.removed(parent, name);
    (parent.children ??= new Map()).set(name, node);
    node.places.push({ parent, name });
    this.#names++;
  }
}
