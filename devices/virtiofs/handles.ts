/** What the guest has open. However much that is, the host holds few descriptors for it. */

import { closeSync } from "node:fs";
import { saved } from "../../runtime/saved.ts";
import { FileError } from "./errno.ts";
import { isPlainName } from "./jail.ts";
import type { Node } from "./nodes.ts";

const MAX_HANDLES = 0x1_0000;
/** Beyond these, the least recently used is let go, and made again when it is needed. */
const MAX_DESCRIPTORS = 512;
const MAX_LISTINGS = 32;

export interface Handle {
  readonly node: Node;
  readonly writable: boolean;
}

export const SAVED_HANDLES = saved.object({
  nextId: saved.count,
  handles: saved.list(
    saved.object({
      id: saved.count,
      node: saved.count,
      writable: saved.flag,
      listing: saved.optional(saved.list(saved.text)),
    }),
    0,
    MAX_HANDLES,
  ),
});
type SavedHandles = ReturnType<typeof SAVED_HANDLES>;

/** Keeps the values that were used last. */
class Recent<Value> {
  readonly values = new Map<Handle, Value>();

  constructor(private readonly limit: number, private readonly release?: (value: Value) => void) {}

  get(handle: Handle, make: () => Value): Value {
    const value = this.values.get(handle) ?? make();
    this.values.delete(handle);
    this.values.set(handle, value);
    if (this.values.size > this.limit) {
      // A file that has lost its name cannot be opened again, so it goes last.
      const keys = (): MapIterator<Handle> => this.values.keys();
      const named = keys().find((other) => other !== handle && other.node.places.length > 0);
      this.drop(named ?? keys().next().value!);
    }
    return value;
  }

  drop(handle: Handle): void {
    const value = this.values.get(handle);
    this.values.delete(handle);
    if (value !== undefined) this.release?.(value);
  }
}

export class Handles {
  readonly descriptors = new Recent<number>(MAX_DESCRIPTORS, closeSync);
  readonly listings = new Recent<string[]>(MAX_LISTINGS);
  readonly #byId = new Map<number, Handle>();
  #nextId = 1;

  get count(): number {
    return this.#byId.size;
  }

  add(handle: Handle): number {
    if (this.count >= MAX_HANDLES) {
      this.descriptors.drop(handle);
      throw new FileError("ENFILE");
    }
    this.#byId.set(this.#nextId, handle);
    return this.#nextId++;
  }

  get(id: number): Handle {
    const handle = this.#byId.get(id);
    if (!handle) throw new FileError("EBADF");
    return handle;
  }

  /** A descriptor that is open on a node, if there is one. */
  descriptorOf(node: Node): number | undefined {
    return this.descriptors.values.entries().find(([handle]) => handle.node === node)?.[1];
  }

  release(id: number): void {
    const handle = this.get(id);
    this.#byId.delete(id);
    this.listings.drop(handle);
    this.descriptors.drop(handle);
  }

  releaseAll(): void {
    for (const id of this.#byId.keys()) this.release(id);
  }

  save(): SavedHandles {
    const handles = [...this.#byId].map(([id, handle]) => {
      const listing = this.listings.values.get(handle)?.slice();
      return { id, node: handle.node.id, writable: handle.writable, listing };
    });
    return { nextId: this.#nextId, handles };
  }

  restore({ nextId, handles }: SavedHandles, find: (id: number) => Node | undefined): void {
    this.releaseAll();
    this.#nextId = nextId;
    for (const { id, node: nodeId, writable, listing } of handles) {
      const node = find(nodeId);
      if (!node) continue;
      const handle = { node, writable };
      this.#byId.set(id, handle);
      if (listing) this.listings.get(handle, () => listing.filter(isPlainName));
    }
  }
}
