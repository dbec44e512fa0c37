/**
 * What the host and guests/agent/jobs.c say to each other.
 *
 * A frame is three little-endian words (a job's number, a type and a length), then that many bytes.
 */

import { ByteQueue } from "../../byte-queue.ts";
import { concat, viewOf, words } from "../../bytes.ts";
import { KIB, MIB } from "../../size.ts";

export const Type = {
  /** To the guest: the counts of arguments and variables; then the folder and those, as C strings. */
  START: 0,
  /** To the guest: bytes for stdin, or none for its end. The next must wait for TAKEN. */
  INPUT: 1,
  /** To the guest: a signal's number. */
  SIGNAL: 2,
  /** To the guest: 1 to leave the job's output unread, and 0 to read on. */
  HOLD: 3,
  /** To the host: bytes of stdout, and of stderr. */
  OUTPUT: 4,
  ERRORS: 5,
  /** To the host: the last INPUT has gone into the pipe. */
  TAKEN: 6,
  /** To the host, last of all: the status from waitpid. */
  EXIT: 7,
} as const;

const HEADER_SIZE = 12;
export const LONGEST_DATA = 32 * KIB - HEADER_SIZE;
export const LONGEST_START = MIB;

export interface Frame {
  readonly job: number;
  readonly type: number;
  readonly payload: Uint8Array;
}

export function encodeFrame({ job, type, payload }: Frame): Uint8Array {
  return concat([words(job, type, payload.length), payload]);
}

export class FrameReader {
  #bytes = new ByteQueue();
  #header: Uint8Array | undefined;

  /** What has come of the next frame. */
  get partial(): Uint8Array {
    const rest = this.#bytes.take();
    this.#bytes.push(rest);
    return concat([this.#header ?? new Uint8Array(), rest]);
  }

  set partial(bytes: Uint8Array) {
    this.#header = undefined;
    this.#bytes = new ByteQueue();
    this.#bytes.push(bytes);
  }

  /** The frames that `bytes` completes. At one that the agent cannot have sent, it yields nothing. */
  *read(bytes: Uint8Array): Generator<Frame | undefined> {
    this.#bytes.push(bytes);
    while (this.#header || this.#bytes.length >= HEADER_SIZE) {
      const header = viewOf(this.#header ??= this.#bytes.take(HEADER_SIZE));
      const [job, type, length] = [0, 4, 8].map((at) => header.getUint32(at, true));
      if (length > LONGEST_DATA || type < Type.OUTPUT || type > Type.EXIT) {
        this.partial = new Uint8Array();
        return yield undefined;
      }
      if (this.#bytes.length < length) return;
      this.#header = undefined;
      yield { job, type, payload: this.#bytes.take(length) };
    }
  }
}
