/** An overlay that is kept in a file. Every release opens version 1, which docs/devices.md describes. */

import { dirname } from "node:path";
import { concat, hasSignature, viewOf } from "../../runtime/bytes.ts";
import { InputError } from "../../runtime/errors.ts";
import { ascii, u32, u64, zeros } from "../bytes.ts";
import type { Fingerprint } from "./fingerprint.ts";
import type { ImageFile } from "./image-file.ts";
import { Limiter } from "./limiter.ts";
import { BITMAP_SIZE, bitmapPlace, GROUP_SIZE, Overlay } from "./overlay.ts";
import { frozen } from "./sharing.ts";
import { type BlockStorage, type Done, isZeros, SECTOR_SIZE } from "./storage.ts";

export const OVERLAY_MAGIC = "Ringside overlay";
const VERSION = 1;
const FIELD = { version: 16, size: 24, hash: 32, stamp: 64 };

export class FileOverlay extends Overlay {
  readonly #flushes = new Limiter(1);
  #image!: Fingerprint;
  /** The header waits for a write, as snapshots take any change to the file for the disk's. */
  #hasOldStamp = false;

  private constructor(base: BlockStorage, private readonly file: ImageFile) {
    super(base, file, base.size);
  }

  /** An empty file becomes a new overlay, if it is `writable`. */
  static async open(
    image: ImageFile,
    file: ImageFile,
    writable: boolean,
  ): Promise<FileOverlay> {
    const overlay = new FileOverlay(frozen(image), file);
    if (file.size === 0 && writable) await overlay.#create(image);
    else await overlay.#load(image);
    return overlay;
  }

  override write(position: number, bytes: Uint8Array): Done {
    if (!this.#hasOldStamp) return super.write(position, bytes);
    this.#hasOldStamp = false;
    return this.#writeHeader().then(() => super.write(position, bytes));
  }

  /** A bit reaches the host's disk only after its sector, so a crash leaves old data or new. */
  flush(): Done {
    return this.#flushes.run(async () => {
      const changed = [...this.dirty].map((group) =>
        [group, this.bitmaps.get(group)!.slice()] as const
      );
      this.dirty.clear();
      try {
        await this.file.flush();
        for (const [group, bitmap] of changed) await this.file.write(bitmapPlace(group), bitmap);
        if (changed.length > 0) await this.file.flush();
      } catch (error) {
        for (const [group] of changed) this.dirty.add(group);
        throw error;
      }
    });
  }

  /** Whether the file lags behind what the guest has written. */
  get isDirty(): boolean {
    return this.dirty.size > 0;
  }

  override async resize(size: number): Promise<void> {
    await super.resize(size);
    await this.flush();
    await this.#writeHeader();
  }

  async #create(image: ImageFile): Promise<void> {
    this.#image = await image.identify();
    await this.#writeHeader();
    // Its name has to be durable too. A script may lack leave to read the folder.
    using folder = await openIfAllowed(dirname(this.file.path));
    await folder?.sync();
  }

  async #load(image: ImageFile): Promise<void> {
    const { file } = this;
    const header = zeros(SECTOR_SIZE);
    await file.read(0, header);
    if (!hasSignature(header, 0, OVERLAY_MAGIC)) {
      throw new InputError(`${file.label} is not an overlay; name a new file to make one`);
    }
    const version = viewOf(header).getUint32(FIELD.version, true);
    if (version !== VERSION) {
      throw new InputError(`${file.label} is of version ${version}; this release reads ${VERSION}`);
    }
    this.size = Number(viewOf(header).getBigUint64(FIELD.size, true));
    if (file.size < SECTOR_SIZE || !Number.isSafeInteger(this.size)) {
      throw new InputError(`${file.label} has a damaged header`);
    }
    const hash = header.subarray(FIELD.hash, FIELD.stamp).toHex();
    const stamp = new TextDecoder().decode(header.subarray(FIELD.stamp)).split("\0")[0];
    this.#image = await image.identify({ hash, stamp });
    if (this.#image.hash !== hash) {
      throw new InputError(`${file.label} was made for other content than ${image.label} has now`);
    }
    this.#hasOldStamp = this.#image.stamp !== undefined && this.#image.stamp !== stamp;
    for (let group = 0; bitmapPlace(group) < file.size; group += GROUP_SIZE) {
      const bitmap = zeros(BITMAP_SIZE);
      await file.read(bitmapPlace(group), bitmap);
      if (!isZeros(bitmap)) this.bitmaps.set(group, bitmap);
    }
  }

  async #writeHeader(): Promise<void> {
    const { hash, stamp = "" } = this.#image;
    const header = zeros(SECTOR_SIZE);
    header.set(concat([ascii(OVERLAY_MAGIC), u32(VERSION), zeros(4), u64(this.size)]));
    header.set(Uint8Array.fromHex(hash), FIELD.hash);
    header.set(ascii(stamp), FIELD.stamp);
    await this.file.write(0, header);
    await this.file.flush();
  }
}

async function openIfAllowed(path: string): Promise<Deno.FsFile | undefined> {
  if (Deno.permissions.querySync({ name: "read", path }).state !== "granted") return undefined;
  return await Deno.open(path).catch(() => undefined);
}
