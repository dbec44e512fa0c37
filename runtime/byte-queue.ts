/** Bytes, first in and first out. Beyond `limit`, the oldest are dropped. */
export class ByteQueue {
  readonly #limit: number;
  #buffer = new Uint8Array(0);
  #start = 0;
  #end = 0;

  constructor(limit = Infinity) {
    this.#limit = limit;
  }

  get length(): number {
    return this.#end - this.#start;
  }

  push(bytes: Uint8Array): void {
    if (this.#end + bytes.length > this.#buffer.length) {
      const buffer = new Uint8Array(Math.max(256, 2 * (this.length + bytes.length)));
      buffer.set(this.#buffer.subarray(this.#start, this.#end));
      [this.#buffer, this.#start, this.#end] = [buffer, 0, this.length];
    }
    this.#buffer.set(bytes, this.#end);
    this.#end += bytes.length;
    if (this.length > this.#limit) this.#start = this.#end - this.#limit;
  }

  /** A copy of all that is queued. */
  peek(): Uint8Array {
    return this.#buffer.slice(this.#start, this.#end);
  }

  take(limit = Infinity): Uint8Array {
    const start = this.#start;
    this.#start += Math.max(0, Math.min(limit, this.length));
    return this.#buffer.slice(start, this.#start);
  }
}
