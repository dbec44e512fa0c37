/** A disk in a file or block device of the host. */

import { InputError } from "../../runtime/errors.ts";
import type { Storage } from "./storage.ts";

export async function fileStorage(path: string | URL, readOnly: boolean): Promise<Storage> {
  const image = `the disk image ${JSON.stringify(path)}`;
  let file: Deno.FsFile | undefined;
  try {
    // Opening a pipe would wait for ever, so look first.
    const { isFile, isBlockDevice, isDirectory } = await Deno.stat(path);
    if (!isFile && !isBlockDevice) {
      throw new InputError(`${image} is ${isDirectory ? "a folder" : "not a file"}; name a file`);
    }
    file = await Deno.open(path, { read: true, write: !readOnly });
    if (!readOnly && !await file.tryLock(true)) {
      throw new InputError(`${image} is in use by another writer; close that, or set readOnly`);
    }
    return storageIn(file);
  } catch (error) {
    file?.close();
    throw error instanceof InputError ? error : new InputError(`${image} ${why(error, readOnly)}`);
  }
}

function why(error: unknown, readOnly: boolean): string {
  if (error instanceof Deno.errors.NotFound) return "does not exist; check the path";
  const reason = String((error as Error).message).split(/:|\n/)[0];
  if (readOnly) return `cannot be read: ${reason}`;
  return `cannot be opened for writing: ${reason}; with readOnly, reading is enough`;
}

function storageIn(file: Deno.FsFile): Storage {
  const size = file.seekSync(0, Deno.SeekMode.End);
  return {
    size,
    async read(position: number, bytes: Uint8Array): Promise<void> {
      file.seekSync(position, Deno.SeekMode.Start);
      for (let done = 0; done < bytes.length;) {
        const count = await file.read(bytes.subarray(done));
        if (count === null && position + done >= size) return;
        if (count === null) throw new Deno.errors.UnexpectedEof("the image has been cut short");
        done += count;
      }
    },
    async write(position: number, bytes: Uint8Array): Promise<void> {
      file.seekSync(position, Deno.SeekMode.Start);
      for (let done = 0; done < bytes.length;) done += await file.write(bytes.subarray(done));
    },
    flush: () => file.syncData(),
    close: () => file.close(),
  };
}
