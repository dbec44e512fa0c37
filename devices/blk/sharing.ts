/**
 * A file that one machine writes while others have it under their overlays, as after a fork.
 * Within this process, the others keep the old content before it is overwritten. A change from
 * anywhere else cannot be undone, so it makes their reads fail.
 */

import { InputError } from "../../runtime/errors.ts";
import type { ImageFile } from "./image-file.ts";
import { MemoryOverlay } from "./overlay.ts";
import { after, all, type BlockStorage, type Done } from "./storage.ts";

interface Shared {
  readonly followers: Set<MemoryOverlay>;
  hasWriter: boolean;
  /** The file's version when no one here was writing it. Undefined once someone else has. */
  version: string | undefined;
}

const SHARED = new Map<string, Shared>();

function share(file: ImageFile): Shared {
  if (!SHARED.has(file.key)) {
    SHARED.set(file.key, { followers: new Set(), hasWriter: false, version: file.version });
  }
  return SHARED.get(file.key)!;
}

function leave(file: ImageFile, shared: Shared): void {
  if (shared.hasWriter || shared.followers.size > 0 || SHARED.get(file.key) !== shared) return;
  SHARED.delete(file.key);
}

/** Those who came before an outside change keep their record of it; newcomers start afresh. */
function shareAsItIs(file: ImageFile): Shared {
  const shared = share(file);
  if (shared.hasWriter || shared.version === file.version) return shared;
  shared.version = undefined;
  SHARED.delete(file.key);
  return share(file);
}

/** A view of `storage`, which lies in `file`, whose reads fail unless `isIntact` holds after them. */
function guarded(storage: BlockStorage, file: ImageFile, isIntact: () => boolean): BlockStorage {
  return {
    size: storage.size,
    read: (position, bytes) =>
      after(storage.read(position, bytes), () => {
        if (!isIntact()) throw new InputError(`${file.label} has been changed under its overlay`);
      }),
  };
}

/** For the base of an overlay file, which is bound to the very content. */
export function frozen(file: ImageFile): BlockStorage {
  const { version } = file;
  return guarded(file, file, () => file.version === version);
}

/** Puts an overlay on `storage`, and keeps that whole until `cleanUp` is disposed. */
export function follow(
  storage: BlockStorage,
  file: ImageFile,
  cleanUp: AsyncDisposableStack,
): MemoryOverlay {
  const shared = shareAsItIs(file);
  const overlay = new MemoryOverlay(
    guarded(storage, file, () => shared.hasWriter || shared.version === file.version),
  );
  shared.followers.add(overlay);
  cleanUp.defer(() => {
    shared.followers.delete(overlay);
    leave(file, shared);
  });
  return overlay;
}

/** Whether a change to `file` must first be seen by overlays that lie on it. */
export function hasFollowers(file: ImageFile): boolean {
  return (SHARED.get(file.key)?.followers.size ?? 0) > 0;
}

type Writable = Required<Omit<BlockStorage, "fingerprint" | "close">>;

/** `storage`, with the followers of `file` served before each change. */
export function lead(storage: Writable, file: ImageFile, cleanUp: AsyncDisposableStack): Writable {
  const shared = shareAsItIs(file);
  shared.hasWriter = true;
  cleanUp.defer(() => {
    shared.hasWriter = false;
    shared.version = file.version;
    leave(file, shared);
  });
  const change = (position: number, length: number, act: () => Done): Done => {
    const keep = (follower: MemoryOverlay): Done =>
      follower.preserve(position, length).catch((error) => {
        // One that has stopped meanwhile needs nothing.
        if (shared.followers.has(follower)) throw error;
      });
    return after(all([...shared.followers].map(keep)), act);
  };
  return {
    get size(): number {
      return storage.size;
    },
    read: (position, bytes) => storage.read(position, bytes),
    flush: () => storage.flush(),
    write: (at, bytes) => change(at, bytes.length, () => storage.write(at, bytes)),
    discard: (at, length) => change(at, length, () => storage.discard(at, length)),
    zero: (at, length, unmap) => change(at, length, () => storage.zero(at, length, unmap)),
    resize: (size) => change(size, Infinity, () => storage.resize(size)),
  };
}
