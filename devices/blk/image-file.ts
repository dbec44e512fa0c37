/** A disk in a file or block device of the host. */

import { InputError } from "../../runtime/errors.ts";
import { KIB } from "../../runtime/size.ts";
import { reasonOf } from "../paths.ts";
import { type Fingerprint, hashContent, type Outside } from "./fingerprint.ts";
import { Limiter } from "./limiter.ts";
import { keyOf, NativeFile } from "./native-file.ts";
import { type BlockStorage, type Done, writeZeros } from "./storage.ts";

/** Deno reads off the thread only at a handle's own position, so each transfer needs a handle. */
const HANDLES = 4;
/** Deno has a file's change time in whole seconds: a newer change could share it with the next. */
const STAMP_AGE_MS = 2000;
/** Up to here, copying from the host's cache takes less than asking another thread to. */
const LONGEST_QUICK_READ = 256 * KIB;

export type Access = "read" | "write" | "create";

export class ImageFile implements BlockStorage, Outside {
  size: number;
  /** Whether a transfer may end at once if the host's cache is all that it takes. */
  answersQuickly = false;
  /** The same under any of the file's names. */
  readonly key: string;
  readonly #handles: readonly Deno.FsFile[];
  readonly #idle: Deno.FsFile[];
  readonly #transfers = new Limiter(HANDLES);
  readonly #native: NativeFile | undefined;
  #identified: Fingerprint | undefined;
  #closed: Promise<void> | undefined;

  private constructor(
    readonly path: string,
    readonly label: string,
    handles: Deno.FsFile[],
    writable: boolean,
  ) {
    this.#handles = handles;
    this.#idle = [...handles];
    this.size = handles[0].seekSync(0, Deno.SeekMode.End);
    this.key = keyOf(handles[0].statSync());
    if (handles.some((handle) => keyOf(handle.statSync()) !== this.key)) {
      throw new InputError(`${label} was replaced while it was being opened`);
    }
    this.#native = NativeFile.open(path, writable, this.key);
  }

  /** `role` is such as "the disk image". */
  static async open(role: string, path: string, access: Access): Promise<ImageFile> {
    const label = `${role} ${JSON.stringify(path)}`;
    const write = access !== "read";
    const handles: Deno.FsFile[] = [];
    try {
      // Opening a pipe would wait for ever, so look first.
      const found = await Deno.stat(path).catch((error) => {
        if (access !== "create") throw error;
      });
      if (found && !found.isFile && !found.isBlockDevice) {
        const kind = found.isDirectory ? "a folder" : "not a file";
        throw new InputError(`${label} is ${kind}; name a file`);
      }
      while (handles.length < HANDLES) {
        handles.push(Deno.openSync(path, { read: true, write, create: !found }));
      }
      if (write && !await handles[0].tryLock(true)) {
        throw new InputError(`${label} is in use by another writer; close that, or set readOnly`);
      }
      return new ImageFile(path, label, handles, write);
    } catch (error) {
      for (const handle of handles) handle.close();
      throw error instanceof InputError ? error : new InputError(`${label} ${why(error, access)}`);
    }
  }

  /** Differs after any ordinary write, by anyone. */
  get version(): string {
    const { size, mtime } = this.#handles[0].statSync();
    return `${size} ${mtime?.getTime()}`;
  }

  read(position: number, bytes: Uint8Array): Done {
    const isQuick = this.answersQuickly && !this.#closed && bytes.length <= LONGEST_QUICK_READ;
    if (isQuick && this.#native?.readCached(position, bytes)) return;
    return this.#at(position, async (file) => {
      for (let done = 0; done < bytes.length;) {
        const count = await file.read(bytes.subarray(done));
        if (count === null && position + done >= this.size) return;
        if (count === null) throw new Deno.errors.UnexpectedEof("the image has been cut short");
        done += count;
      }
    });
  }

  /** Reads what the host has cached into an array of `struct iovec`, and says how much that was. */
  scatterCached(position: number, iovecs: BigUint64Array<ArrayBuffer>): number {
    return this.#closed ? 0 : this.#native?.scatterCached(position, iovecs) ?? 0;
  }

  /** Writes from such an array at once, and says how much that was. */
  gather(position: number, iovecs: BigUint64Array<ArrayBuffer>): number {
    return this.#closed ? 0 : this.#native?.gather(position, iovecs) ?? 0;
  }

  write(position: number, bytes: Uint8Array): Done {
    const isQuick = this.answersQuickly && !this.#closed && this.#transfers.isIdle;
    const attempt = isQuick && (this.#native?.writer.write(position, bytes) ?? false);
    const grow = (): void => void (this.size = Math.max(this.size, position + bytes.length));
    if (attempt === true) return grow();
    // This also says what the error is, if the attempt met one.
    return this.#at(position, async (file) => {
      if (!await attempt) {
        for (let done = 0; done < bytes.length;) done += await file.write(bytes.subarray(done));
      }
      grow();
    });
  }

  flush(): Done {
    return this.#at(0, (file) => file.syncData());
  }

  async discard(position: number, length: number): Promise<void> {
    await this.#punchHole(position, length);
  }

  async zero(position: number, length: number, unmap: boolean): Promise<void> {
    if (unmap && await this.#punchHole(position, length)) return;
    await writeZeros(this, position, length);
  }

  resize(size: number): Done {
    return this.#at(0, async (file) => {
      await file.truncate(size);
      this.size = size;
    });
  }

  async identify(known: Fingerprint | undefined = this.#identified): Promise<Fingerprint> {
    const { isFile, ctime, size } = this.#handles[0].statSync();
    const isSettled = isFile && ctime !== null && Date.now() - ctime.getTime() > STAMP_AGE_MS;
    const stamp = isSettled ? `${this.key} ${this.version} ${ctime.getTime()}` : undefined;
    // Under a fork, the parent may have made the file longer or shorter.
    const content = { size: isFile ? size : this.size, read: this.read.bind(this) };
    const hash = stamp && stamp === known?.stamp ? known.hash : await hashContent(content);
    return this.#identified = { hash, stamp };
  }

  close(): Promise<void> {
    return this.#closed ??= this.#transfers.finished().then(() => {
      for (const handle of this.#handles) handle.close();
      this.#native?.close();
    });
  }

  async #at(position: number, transfer: (file: Deno.FsFile) => Promise<void>): Promise<void> {
    if (this.#closed) throw new Error(`${this.label} is closed`);
    await this.#transfers.run(async () => {
      const file = this.#idle.pop()!;
      try {
        file.seekSync(position, Deno.SeekMode.Start);
        await transfer(file);
      } finally {
        this.#idle.push(file);
      }
    });
  }

  /** It takes a turn as a transfer does, so that the file is not closed under it. */
  async #punchHole(position: number, length: number): Promise<boolean> {
    let punched = false;
    const native = this.#native;
    if (native) {
      await this.#at(0, async () => void (punched = await native.punchHole(position, length)));
    }
    return punched;
  }
}

function why(error: unknown, access: Access): string {
  if (error instanceof Deno.errors.NotFound) {
    return `${access === "create" ? "is in a folder that " : ""}does not exist; check the path`;
  }
  const reason = reasonOf(error);
  if (access === "read") return `cannot be read: ${reason}`;
  return `cannot be opened for writing: ${reason}; with readOnly, reading is enough`;
}
