/** So few bytes are quicker to copy one by one. */
const FEW = 16;

/** A growing run of bytes, in WebAssembly's encodings. */
export class ByteWriter {
  #buffer = new Uint8Array(512);
  length = 0;

  get written(): Uint8Array<ArrayBuffer> {
    return this.#buffer.subarray(0, this.length);
  }

  byte(value: number): this {
    if (this.length === this.#buffer.length) this.#grow(1);
    this.#buffer[this.length++] = value;
    return this;
  }

  bytes(values: ArrayLike<number>): this {
    if (this.length + values.length > this.#buffer.length) this.#grow(values.length);
    if (values.length > FEW) this.#buffer.set(values, this.length);
    else for (let i = 0; i < values.length; i++) this.#buffer[this.length + i] = values[i];
    this.length += values.length;
    return this;
  }

  unsigned(value: number): this {
    for (; value >>> 7 !== 0; value >>>= 7) this.byte(value | 0x80);
    return this.byte(value);
  }

  signed(value: number): this {
    for (; value < -64 || value > 63; value >>= 7) this.byte(value | 0x80);
    return this.byte(value & 0x7f);
  }

  /** Writes a signed number over five bytes that were set aside for it. */
  patch(at: number, value: number): void {
    for (let i = 0; i < 4; i++) this.#buffer[at + i] = value >> 7 * i | 0x80;
    this.#buffer[at + 4] = value >> 28 & 0x7f;
  }

  name(ascii: string): this {
    this.unsigned(ascii.length);
    for (let i = 0; i < ascii.length; i++) this.byte(ascii.charCodeAt(i));
    return this;
  }

  /** Appends `content` after its length. */
  sized(content: ByteWriter): this {
    return this.unsigned(content.length).bytes(content.written);
  }

  /** Appends the count of `items`, then each of them. */
  list<Item>(items: readonly Item[], write: (item: Item, index: number) => void): this {
    this.unsigned(items.length);
    items.forEach(write);
    return this;
  }

  #grow(needed: number): void {
    const larger = new Uint8Array(2 * (this.length + needed));
    larger.set(this.#buffer);
    this.#buffer = larger;
  }
}
