/** One queue of a device, as a script drives it. */

import { concat } from "../../../runtime/bytes.ts";
import type { Machine } from "../../../runtime/machine.ts";
import { LEGACY_PAGE_SIZE } from "../protocol.ts";
import type { Buffer, RingSetup } from "../ring.ts";
import { legacyLayout, usedEntry } from "../split-ring.ts";
import { Heap } from "./heap.ts";
import type { Link } from "./links.ts";
import { type DriverRing, type Entry, packedRing, splitRing } from "./rings.ts";

/** Bytes or text for the device to read, or the length of a buffer for it to write. */
type Part = Uint8Array | string | number;

/** What a device did with a request. */
export interface Answer {
  /** How many bytes it says that it wrote. */
  readonly length: number;
  /** All the writable buffers, end to end. */
  readonly bytes: Uint8Array;
  /** The first `length` of those bytes. */
  readonly data: Uint8Array;
}

/** A queue that a script drives. */
export interface DriverQueue {
  readonly size: number;
  /** Puts a chain in the ring, with a descriptor for each part, and does not notify. */
  offer(...parts: Part[]): { readonly head: number; readonly done: Promise<Answer> };
  notify(): void;
  /** Offers, notifies and waits. It rejects if the device is reset or asks to be. */
  request(...parts: Part[]): Promise<Answer>;
}

interface Outstanding extends PromiseWithResolvers<Answer> {
  readonly names: readonly number[];
  readonly buffers: readonly Buffer[];
  readonly table: Entry | undefined;
}

export class ScriptQueue implements DriverQueue {
  readonly #heap: Heap;
  readonly #setup: RingSetup;
  readonly #ring: DriverRing;
  readonly #free: number[];
  readonly #outstanding = new Map<number, Outstanding>();

  /** Sets up the queue that `link` has selected. The legacy layout has room for either ring. */
  constructor(
    private readonly vm: Machine,
    private readonly link: Link,
    private readonly index: number,
    readonly size: number,
    private readonly features: readonly string[],
  ) {
    const length = usedEntry(legacyLayout(0, size, LEGACY_PAGE_SIZE).deviceArea, size + 1);
    this.#heap = Heap.of(vm.memory);
    this.#setup = legacyLayout(
      this.#heap.allocate(length, LEGACY_PAGE_SIZE),
      size,
      LEGACY_PAGE_SIZE,
    );
    this.#ring = (features.includes("RING_PACKED") ? packedRing : splitRing)(
      vm.memory,
      this.#setup,
    );
    this.#free = Array.from({ length: size }, (_, name) => name);
    link.enableQueue(this.#setup);
  }

  offer(...parts: Part[]): { head: number; done: Promise<Answer> } {
    const isIndirect = parts.length > 1 && this.features.includes("INDIRECT_DESC");
    const count = isIndirect ? 1 : parts.length;
    if (count === 0 || count > this.#free.length) {
      throw new RangeError(`a chain takes 1 to ${this.#free.length} descriptors now, not ${count}`);
    }
    const buffers = parts.map((part) => this.#place(part));
    const table = isIndirect
      ? { ...this.#place(this.#ring.table(buffers)), indirect: true }
      : undefined;
    const names = this.#free.splice(0, count);
    const chain = { names, buffers, table, ...Promise.withResolvers<Answer>() };
    // Nobody need wait for a receive buffer that is still there at the end.
    chain.promise.catch(() => {});
    this.#outstanding.set(names[0], chain);
    this.#ring.put(names, table ? [table] : buffers);
    return { head: names[0], done: chain.promise };
  }

  notify(): void {
    this.link.notify(this.index);
  }

  async request(...parts: Part[]): Promise<Answer> {
    const { done } = this.offer(...parts);
    const answer = this.vm.until(done, `an answer on queue ${this.index}`);
    this.notify();
    return await answer;
  }

  /** Takes in what the device has used. */
  collect(): void {
    const lengthOf = (head: number): number => this.#outstanding.get(head)?.names.length ?? 1;
    for (let used; (used = this.#ring.collect(lengthOf));) {
      const chain = this.#outstanding.get(used.head);
      if (!chain) continue;
      const written = chain.buffers.filter(({ writable }) => writable);
      const bytes = concat(
        written.map(({ address, length }) => this.vm.memory.read(address, length)),
      );
      this.#release(chain);
      chain.resolve({ length: used.length, bytes, data: bytes.subarray(0, used.length) });
    }
  }

  /** The device will answer no more. */
  abort(reason: Error): void {
    for (const { reject } of this.#outstanding.values()) reject(reason);
  }

  /** After a reset, the memory is the driver's again. */
  close(): void {
    this.abort(new Error(`queue ${this.index} was reset`));
    for (const chain of this.#outstanding.values()) this.#release(chain);
    this.#free.length = 0;
    this.#heap.free(this.#setup.descriptorArea);
  }

  #place(part: Part): Buffer {
    const content = typeof part === "string" ? new TextEncoder().encode(part) : part;
    const writable = typeof content === "number";
    if (writable ? !Number.isInteger(content) || content < 0 : !(content instanceof Uint8Array)) {
      throw new TypeError("each part of a chain is a Uint8Array, a string or a length");
    }
    return {
      address: this.#heap.allocate(content),
      length: writable ? content : content.length,
      writable,
    };
  }

  #release({ names, buffers, table }: Outstanding): void {
    for (const { address } of table ? [table, ...buffers] : buffers) this.#heap.free(address);
    this.#outstanding.delete(names[0]);
    this.#free.push(...names);
  }
}
