/** Writes frames to a file in libpcap's format, as they would be on a wire. */

import { concat, words } from "../../runtime/bytes.ts";
import { InputError } from "../../runtime/errors.ts";
import { wireFrames } from "./offload.ts";
import type { Packet } from "./packet.ts";

const MAGIC = 0xa1b2c3d4;
/** Version 2.4, as two 16-bit numbers. */
const VERSION = 4 << 16 | 2;
const SNAP_LENGTH = 0x40000;
const LINK_TYPE_ETHERNET = 1;

export class Capture {
  readonly #path: string | URL;
  readonly #fail: (error: unknown) => void;
  #file: Deno.FsFile | undefined;

  private constructor(path: string | URL, file: Deno.FsFile, fail: (error: unknown) => void) {
    this.#path = path;
    this.#file = file;
    this.#fail = fail;
    this.#write(words(MAGIC, VERSION, 0, 0, SNAP_LENGTH, LINK_TYPE_ETHERNET));
  }

  /** `fail` hears if the capture has to end early. */
  static async open(path: string | URL, fail: (error: unknown) => void): Promise<Capture> {
    const file = await Deno.open(path, { write: true, create: true, truncate: true })
      .catch((cause) => Promise.reject(cannotWrite(path, cause)));
    return new Capture(path, file, fail);
  }

  /** `time` is in milliseconds since 1970. Nothing is held back, so the file is always whole. */
  record(packet: Packet, time: number): void {
    const stamp = [Math.floor(time / 1000), Math.floor(time % 1000 * 1000)];
    const records = wireFrames(packet)
      .flatMap((frame) => [words(...stamp, frame.length, frame.length), frame]);
    this.#write(concat(records));
  }

  close(): void {
    this.#file?.close();
    this.#file = undefined;
  }

  #write(bytes: Uint8Array): void {
    try {
      while (this.#file && bytes.length > 0) bytes = bytes.subarray(this.#file.writeSync(bytes));
    } catch (cause) {
      this.close();
      this.#fail(cannotWrite(this.#path, cause as Error));
    }
  }
}

function cannotWrite(path: string | URL, cause: Error): InputError {
  return new InputError(`cannot write the capture ${JSON.stringify(path)}: ${cause.message}`, {
    cause,
  });
}
