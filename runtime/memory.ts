/** Guest RAM, and the one check that every guest-physical address passes. */

import { InputError } from "./errors.ts";
import { hex } from "./format.ts";
import type { AccessSize, Memory } from "./machine.ts";
import { alignUp, formatSize, MIB, PAGE_SIZE } from "./size.ts";
import { Subscribers } from "./subscribers.ts";

/** The CPU keeps its state below RAM, where no guest address reaches. Untouched pages are free. */
const RAM_OFFSET = 160 * MIB;
/** Room after RAM for the pages that a board adds. The host's page is the last of it. */
export const ANNEX = MIB;
const WASM_PAGE_SIZE = 0x10000;

export class Ram implements Memory {
  readonly size: number;
  limit: number;
  readonly backing: Memory["backing"] & { size: number };
  readonly #bytes: Uint8Array;
  readonly #view: DataView;
  readonly #writeListeners = new Subscribers<(address: number, length: number) => void>();

  constructor(size: number) {
    // The memory never grows, so views of it stay valid.
    const pages = Math.ceil((RAM_OFFSET + size + ANNEX) / WASM_PAGE_SIZE);
    const wasm = new WebAssembly.Memory({ initial: pages, maximum: pages });
    this.size = this.limit = size;
    this.backing = { wasm, ramOffset: RAM_OFFSET, size };
    this.#bytes = new Uint8Array(wasm.buffer, RAM_OFFSET, size + ANNEX);
    this.#view = new DataView(wasm.buffer, RAM_OFFSET, size + ANNEX);
  }

  contains(address: number, length: number): boolean {
    // Only a whole number below 2^32 survives `>>> 0`: no negative, fraction or NaN does.
    return address >>> 0 === address && length >>> 0 === length && address + length <= this.limit;
  }

  read(address: number, length: number): Uint8Array {
    this.#check(address, length);
    return this.#bytes.slice(address, address + length);
  }

  write(address: number, bytes: Uint8Array): void {
    if (!(bytes instanceof Uint8Array) && !Array.isArray(bytes)) {
      throw new TypeError("memory.write takes a Uint8Array; writeInt takes a number");
    }
    this.#check(address, bytes.length);
    this.#bytes.set(bytes, address);
    if (bytes.length > 0) this.#written(address, bytes.length);
  }

  readInt(address: number, size: AccessSize): number {
    this.#check(address, size);
    if (size === 4) return this.#view.getUint32(address, true);
    if (size === 2) return this.#view.getUint16(address, true);
    if (size === 1) return this.#view.getUint8(address);
    throw accessSizeError(size);
  }

  writeInt(address: number, size: AccessSize, value: number): void {
    this.#check(address, size);
    if (size === 4) this.#view.setUint32(address, value, true);
    else if (size === 2) this.#view.setUint16(address, value, true);
    else if (size === 1) this.#view.setUint8(address, value);
    else throw accessSizeError(size);
    this.#written(address, size);
  }

  noteWrite(address: number, length: number): void {
    this.#check(address, length);
    if (length > 0) this.#written(address, length);
  }

  onWrite(listener: (address: number, length: number) => void): Disposable {
    return this.#writeListeners.add(listener);
  }

  extend(length: number): number {
    const address = this.limit;
    const limit = address + alignUp(length, PAGE_SIZE);
    if (limit > this.size + ANNEX - PAGE_SIZE) {
      throw new InputError("there is no room above RAM for more devices");
    }
    this.limit = limit;
    this.backing.size = Math.max(this.backing.size, limit);
    return address;
  }

  hostPage(): { address: number; view: DataView } {
    this.backing.size = this.size + ANNEX;
    const address = this.backing.size - PAGE_SIZE;
    return { address, view: new DataView(this.#bytes.buffer, RAM_OFFSET + address, PAGE_SIZE) };
  }

  toJSON(): { size: number } {
    return { size: this.size };
  }

  [Symbol.for("Deno.customInspect")](): string {
    return `Memory { ${formatSize(this.size)} }`;
  }

  #check(address: number, length: number): void {
    if (!this.contains(address, length)) throw this.#outside(address, length);
  }

  #outside(address: number, length: number): RangeError {
    const place = Number.isInteger(address) && address >= 0 ? hex(address) : address;
    return new RangeError(`${length} bytes at ${place} are not in RAM, 0 to ${hex(this.size - 1)}`);
  }

  #written(address: number, length: number): void {
    const listeners = this.#writeListeners.all;
    for (let index = 0; index < listeners.length; index++) listeners[index](address, length);
  }
}

export function accessSizeError(size: unknown): RangeError {
  return new RangeError(`an access is 1, 2 or 4 bytes wide, not ${size}`);
}
