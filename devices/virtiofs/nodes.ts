/** The files and folders that the guest knows by number, and the names that lead to them. */

import type { Stats } from "node:fs";
import { saved } from "../../runtime/saved.ts";
import { FileError } from "./errno.ts";

export const ROOT_ID = 1;
/** More than a guest with 4 GiB keeps in its caches. */
const MAX_NODES = 1_000_000;

/** Tells a file from another that has taken its name. A folder is known by its name alone. */
export function identityOf(stats: Stats): string {
  return stats.isDirectory() ? "folder" : `${stats.isFile() ? "file" : "other"} ${stats.ino}`;
}

export interface Node {
  readonly id: number;
  readonly identity: string;
  /** Undefined for the root, and for a node whose name is gone. */
  parent?: Node;
  name: string;
  children?: Map<string, Node>;
  /** The guest gives each of these back with FORGET. */
  lookups: number;
}

export const SAVED_NODES = saved.object({
  nextId: saved.count,
  nodes: saved.list(
    saved.object({
      id: saved.count,
      identity: saved.text,
      parent: saved.optional(saved.count),
      name: saved.text,
      lookups: saved.number,
    }),
    0,
    MAX_NODES,
  ),
});
type SavedNodes = ReturnType<typeof SAVED_NODES>;

export class Nodes {
  readonly #byId = new Map<number, Node>();
  #nextId = ROOT_ID + 1;

  constructor(state?: SavedNodes) {
    this.#byId.set(ROOT_ID, { id: ROOT_ID, identity: "folder", name: "", lookups: 1 });
    if (!state) return;
    this.#nextId = state.nextId;
    const others = state.nodes.filter(({ id }) => id !== ROOT_ID);
    for (const { id, identity, name, lookups } of others) {
      this.#byId.set(id, { id, identity, name, lookups });
    }
    for (const { id, parent: parentId, name } of others) {
      const parent = parentId && this.find(parentId);
      if (parent) attach(this.get(id), parent, name);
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
    for (let at = node; at.id !== ROOT_ID; at = at.parent) {
      // Only a forged snapshot can make a path longer than there are nodes.
      if (!at.parent || names.length > this.count) throw new FileError("ESTALE");
      names.push(at.name);
    }
    return names.reverse();
  }

  /** Counts one more lookup of a name, which now leads to `stats`. */
  remember(parent: Node, name: string, stats: Stats): Node {
    const identity = identityOf(stats);
    let node = parent.children?.get(name);
    if (node?.identity !== identity) {
      if (this.count >= MAX_NODES) throw new FileError("ENOMEM");
      node = { id: this.#nextId++, identity, name, lookups: 0 };
      this.#byId.set(node.id, node);
      attach(node, parent, name);
    }
    node.lookups++;
    return node;
  }

  forget(id: number, lookups: number): void {
    const node = this.#byId.get(id);
    if (!node || id === ROOT_ID || (node.lookups -= lookups) > 0) return;
    this.#byId.delete(id);
    detach(node);
    node.children?.forEach(detach);
  }

  removed(parent: Node, name: string): void {
    detach(parent.children?.get(name));
  }

  renamed(parent: Node, name: string, newParent: Node, newName: string): void {
    const node = parent.children?.get(name);
    detach(node);
    if (node) attach(node, newParent, newName);
    else this.removed(newParent, newName);
  }

  save(): SavedNodes {
    const nodes = [...this.#byId.values()].map(({ id, identity, parent, name, lookups }) => {
      return { id, identity, parent: parent?.id, name, lookups };
    });
    return { nextId: this.#nextId, nodes };
  }
}

function attach(node: Node, parent: Node, name: string): void {
  detach(parent.children?.get(name));
  (parent.children ??= new Map()).set(name, node);
  node.parent = parent;
  node.name = name;
}

function detach(node: Node | undefined): void {
  if (!node) return;
  node.parent?.children?.delete(node.name);
  node.parent = undefined;
}
