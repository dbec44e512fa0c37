/**
 * Has another thread write, and waits a moment for it. A write to the host's cache nearly always
 * ends by then, which spares the guest a sleep and a wake-up that cost several times the write.
 * One that the host holds up goes on in the background, and the guest runs.
 */

import { EINPROGRESS, type Libc } from "../host/libc.ts";
import { addressOf } from "../host/library.ts";

/** The wait for one write. Once this much has gone in one slice, the rest do not come this way. */
const PATIENCE_MS = 0.5;
/** `struct aiocb`. */
const AIOCB = { descriptor: 0, buffer: 16, length: 24, notify: 44, position: 128, size: 168 };
const SIGEV_NONE = 1;

export class QuickWriter {
  readonly #request = new Uint8Array(new ArrayBuffer(AIOCB.size));
  readonly #fields = new DataView(this.#request.buffer);
  readonly #list = new BigUint64Array(new ArrayBuffer(8)).fill(addressOf(this.#request));
  /** `struct timespec`. */
  readonly #timeout = BigInt64Array.of(0n, BigInt(PATIENCE_MS * 1e6));
  /** The other thread reads these, so they must not be collected. */
  #underWay: Uint8Array | undefined;
  #spent: number | undefined;

  constructor(private readonly libc: Libc, descriptor: number) {
    this.#fields.setInt32(AIOCB.descriptor, descriptor, true);
    this.#fields.setInt32(AIOCB.notify, SIGEV_NONE, true);
  }

  /** Says, now or later, whether it wrote all of `bytes`. If not, the caller must write them. */
  write(position: number, bytes: Uint8Array): boolean | Promise<boolean> {
    const { libc } = this;
    if (!libc.aio_write || this.#underWay || (this.#spent ?? 0) >= PATIENCE_MS) return false;
    const start = performance.now();
    this.#fields.setBigUint64(AIOCB.buffer, addressOf(bytes as Uint8Array<ArrayBuffer>), true);
    this.#fields.setBigUint64(AIOCB.length, BigInt(bytes.length), true);
    this.#fields.setBigUint64(AIOCB.position, BigInt(position), true);
    if (libc.aio_write(this.#request) !== 0) return false;
    this.#underWay = bytes;
    libc.aio_suspend!(this.#list, 1, this.#timeout);
    this.#charge(performance.now() - start);
    return this.#outcome();
  }

  #outcome(): boolean | Promise<boolean> {
    const { libc } = this;
    if (libc.aio_error!(this.#request) === EINPROGRESS) {
      return libc.aioSuspendInBackground!(this.#list, 1, null).then(() => this.#outcome());
    }
    const { length } = this.#underWay!;
    this.#underWay = undefined;
    return libc.aio_return!(this.#request) === length;
  }

  #charge(milliseconds: number): void {
    if (this.#spent === undefined) queueMicrotask(() => this.#spent = undefined);
    this.#spent = (this.#spent ?? 0) + milliseconds;
  }
}
