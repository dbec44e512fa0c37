/** All that lies behind one disk: its layers, and what a snapshot has to know of them. */

import { InputError } from "../../runtime/errors.ts";
import { saved } from "../../runtime/saved.ts";
import { alignUp } from "../../runtime/size.ts";
import { refuseContainer } from "./containers.ts";
import { type Fingerprint, hashContent, type Outside } from "./fingerprint.ts";
import { ImageFile } from "./image-file.ts";
import { ArrayStorage, BlankStorage } from "./memory-storage.ts";
import { MemoryOverlay, Overlay } from "./overlay.ts";
import { FileOverlay } from "./overlay-file.ts";
import { follow, lead } from "./sharing.ts";
import { type BlockStorage, SECTOR_SIZE, type VolatileStorage } from "./storage.ts";

/** One of `path`, `data`, `size` and `storage`, and what goes on top. */
export interface Layers {
  readonly path?: string;
  readonly data?: Uint8Array;
  readonly size?: number;
  readonly storage?: BlockStorage;
  readonly overlayPath?: string;
  /** Writes stay in memory, and nothing below is written. */
  readonly inMemory: boolean;
  readonly readOnly: boolean;
  /** When a request ends must not depend on what the host has cached. */
  readonly repeatable?: boolean;
}

const STATE = saved.object({
  size: saved.count,
  outside: saved.list(saved.object({ hash: saved.text, stamp: saved.optional(saved.text) })),
  extents: saved.list(saved.object({
    position: saved.count,
    length: saved.int(1, 0x1_0000),
    bytes: saved.optional(saved.bytes()),
  })),
});
export type SavedMedium = ReturnType<typeof STATE>;

const STORAGE_WRITERS = new WeakSet<BlockStorage>();
/** A machine that has just stopped may still hold the file that the next one wants. */
const CLOSING = new Set<Promise<void>>();

export class Medium {
  storage!: BlockStorage;
  hasFiles = false;
  /** The image, if no overlay lies on it. */
  bareImage: ImageFile | undefined;
  readonly #cleanUp = new AsyncDisposableStack();
  readonly #outside: Outside[] = [];
  #volatile: VolatileStorage | undefined;
  #overlayFile: FileOverlay | undefined;
  #fingerprints: Fingerprint[] = [];

  private constructor(private readonly name: string) {}

  static async open(name: string, layers: Layers): Promise<Medium> {
    const medium = new Medium(name);
    try {
      await medium.#open(layers);
      return medium;
    } catch (error) {
      await medium.close();
      throw error;
    }
  }

  /** No write may be under way. */
  async settle(): Promise<void> {
    if (this.#overlayFile?.isDirty) await this.#overlayFile.flush();
    this.#fingerprints = await Promise.all(this.#outside.map((part) => part.identify()));
    // A fingerprint of what another program has put there would vouch for the wrong content.
    for (const layer of this.hasFiles ? [this.#volatile, this.#overlayFile] : []) {
      if (layer instanceof Overlay) await layer.probeBase();
    }
  }

  save(): SavedMedium {
    const size = alignUp(this.storage.size, SECTOR_SIZE);
    return { size, outside: this.#fingerprints, extents: this.#volatile?.extents() ?? [] };
  }

  /** Nothing outside is written: it has to be as it was. */
  async restore(state: unknown): Promise<void> {
    const { size, outside, extents } = STATE(state, "medium");
    const refuse = (why: string): never => {
      throw new InputError(`${this.name}: ${why}`);
    };
    if (outside.length !== this.#outside.length) refuse("it was saved with other kinds of storage");
    for (const [index, part] of this.#outside.entries()) {
      if ((await part.identify(outside[index])).hash === outside[index].hash) continue;
      refuse(`${part.label} has changed since the snapshot was made`);
    }
    const volatile = this.#volatile;
    const isSameSize = size === alignUp(this.storage.size, SECTOR_SIZE);
    if (!volatile && isSameSize && extents.length === 0) return;
    if (!volatile) return refuse("it has changes that were kept in memory; give it overlay: true");
    if (!isSameSize && !volatile.resize) refuse(`it was saved with a size of ${size} bytes`);
    if (!isSameSize) await volatile.resize!(size);
    if (outside.length === 0) await volatile.zero!(0, size, true);
    for (const { position, length, bytes } of extents) {
      const isWhole = position % SECTOR_SIZE === 0 && length % SECTOR_SIZE === 0;
      if (!isWhole || position + length > size || (bytes && bytes.length !== length)) {
        refuse(`its saved content is damaged at ${position}`);
      }
      await (bytes ? volatile.write(position, bytes) : volatile.zero!(position, length, true));
    }
  }

  /** Files wait for the `changes` under way. A script's own storage may never finish them. */
  async close(changes?: Promise<void>): Promise<void> {
    if (!this.hasFiles) return await this.#cleanUp.disposeAsync();
    const closed = Promise.resolve(changes).then(() => this.#cleanUp.disposeAsync());
    CLOSING.add(closed);
    await closed.finally(() => CLOSING.delete(closed));
  }

  async #open(layers: Layers): Promise<void> {
    const { path, data, size, storage, inMemory, readOnly } = layers;
    if (path !== undefined) return await this.#openFiles(path, layers);
    if (storage) return this.#adopt(storage, layers);
    const memory = data ? new ArrayStorage(data) : new BlankStorage(size!);
    if (data) await refuseContainer(memory, `the data of ${this.name}`);
    if (data && inMemory && !readOnly) return this.#adopt(memory, layers);
    this.storage = this.#volatile = memory;
  }

  async #openFiles(path: string, layers: Layers): Promise<void> {
    const { overlayPath, inMemory, readOnly, repeatable } = layers;
    this.hasFiles = true;
    await Promise.allSettled([...CLOSING]);
    const writes = !inMemory && !readOnly;
    const open = async (...what: Parameters<typeof ImageFile.open>): Promise<ImageFile> => {
      const file = await ImageFile.open(...what);
      file.answersQuickly = !repeatable;
      this.#outside.push(this.#cleanUp.adopt(file, () => file.close()));
      return file;
    };
    const image = await open("the disk image", path, writes && !overlayPath ? "write" : "read");
    await refuseContainer(image, image.label);
    let file = image;
    if (overlayPath) {
      file = await open("the overlay", overlayPath, writes ? "create" : "read");
      if (file.key === image.key) throw new InputError(`${file.label} is the disk image itself`);
      this.#overlayFile = await FileOverlay.open(image, file, writes);
    }
    const lower = this.#overlayFile ?? image;
    if (!overlayPath && (writes || readOnly)) this.bareImage = image;
    if (writes) {
      this.storage = lead(lower, file, this.#cleanUp);
      this.#cleanUp.defer(() => this.#overlayFile?.isDirty ? this.#overlayFile.flush() : undefined);
    } else if (readOnly) this.storage = lower;
    else this.storage = this.#volatile = follow(lower, file, this.#cleanUp);
  }

  #adopt(storage: BlockStorage, { inMemory, readOnly }: Layers): void {
    const label = `the storage of ${this.name}`;
    if (!inMemory && !readOnly) {
      if (STORAGE_WRITERS.has(storage)) {
        throw new InputError(`${label} is in use by another writer; give each machine its own`);
      }
      STORAGE_WRITERS.add(storage);
      this.#cleanUp.defer(() => void STORAGE_WRITERS.delete(storage));
    }
    this.#cleanUp.defer(() => storage.close?.());
    this.#outside.push({
      label,
      identify: async () => ({
        hash: String(await storage.fingerprint?.() ?? await hashContent(storage)),
        stamp: undefined,
      }),
    });
    this.storage = inMemory ? this.#volatile = new MemoryOverlay(storage) : storage;
  }
}
