/**
 * The ring that a back end sees. Its descriptors point at the guest's own buffers, so no data is
 * copied. The guest's ring stays this machine's to check and inspect, and what is in flight is
 * known exactly when a back end dies.
 */

import { viewOf } from "../../../runtime/bytes.ts";
import { alignUp, PAGE_SIZE } from "../../../runtime/size.ts";
import { newEventCounter, signalEvent } from "../../host/poller.ts";
import { closeAll } from "../../host/unix-socket.ts";
import type { Chain } from "../../virtio/definition.ts";
import {
  type Buffer,
  DESCRIPTOR,
  DESCRIPTOR_SIZE,
  FLAG,
  type RingSetup,
} from "../../virtio/ring.ts";
import {
  availEntry,
  INDEX_MASK,
  legacyLayout,
  RING,
  SPLIT_DESCRIPTOR,
  usedEntry,
} from "../../virtio/split-ring.ts";

interface Relayed {
  readonly chain: Chain;
  readonly descriptors: readonly number[];
}

/** After the ring itself comes an indirect table for each of its descriptors. */
function tablesOffset(size: number): number {
  return alignUp(usedEntry(legacyLayout(0, size, PAGE_SIZE).deviceArea, size + 1), PAGE_SIZE);
}

export function relayRingLength(size: number): number {
  return alignUp(tablesOffset(size) + size * size * DESCRIPTOR_SIZE, PAGE_SIZE);
}

export class RelayRing {
  readonly kick = newEventCounter();
  readonly call = newEventCounter();
  /** The back end's addresses. */
  readonly setup: RingSetup;
  /** Whether the back end has been told to serve it. */
  isRunning = false;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;
  readonly #indices: Uint16Array;
  /** Offsets in `#bytes`. */
  readonly #layout: RingSetup;
  /** By head, oldest first. */
  readonly #relayed = new Map<number, Relayed>();
  #waiting: Chain[] = [];
  #free: number[] = [];
  #avail = 0;
  #used = 0;

  constructor(readonly index: number, size: number, bytes: Uint8Array, address: number) {
    this.#bytes = bytes;
    this.#view = viewOf(bytes);
    this.#indices = new Uint16Array(bytes.buffer, bytes.byteOffset, bytes.length / 2);
    this.#layout = legacyLayout(0, size, PAGE_SIZE);
    this.setup = legacyLayout(address, size, PAGE_SIZE);
  }

  /** The chains that the back end has. */
  get inFlight(): Chain[] {
    return this.#relayed.values().map(({ chain }) => chain).toArray();
  }

  add(chain: Chain): void {
    this.#waiting.push(chain);
  }

  /** The back end has let go. What it had not finished is first in line for the next start. */
  halt(): void {
    this.isRunning = false;
    this.#waiting = [...this.inFlight, ...this.#waiting].filter(({ cancelled }) => !cancelled);
    this.#relayed.clear();
  }

  /** Empties the ring, for a back end that is to start at index 0. */
  clear(): void {
    const { size } = this.#layout;
    this.#bytes.fill(0, 0, tablesOffset(size));
    this.#free = Array.from({ length: size }, (_, index) => index);
    this.#avail = this.#used = 0;
  }

  /** Passes on as many of the waiting chains as fit. */
  flush(mayUseTables: boolean): void {
    if (!this.isRunning) return;
    const { size, driverArea } = this.#layout;
    const before = this.#relayed.size;
    for (let chain; (chain = this.#waiting[0]); this.#waiting.shift()) {
      const buffers = chain.buffers!;
      const isIndirect = mayUseTables && buffers.length > 1;
      const count = isIndirect ? 1 : buffers.length;
      if (count > this.#free.length) break;
      const descriptors = this.#free.splice(0, count);
      if (isIndirect) this.#describeByTable(descriptors[0], buffers);
      else this.#describe(0, descriptors, buffers);
      this.#relayed.set(descriptors[0], { chain, descriptors });
      this.#view.setUint16(availEntry(driverArea, this.#avail % size), descriptors[0], true);
      this.#avail = this.#avail + 1 & INDEX_MASK;
    }
    if (this.#relayed.size === before) return;
    Atomics.store(this.#indices, (driverArea + RING.index) / 2, this.#avail);
    signalEvent(this.kick);
  }

  /** Hands over what the back end has used. Returns what is wrong with the ring, if anything is. */
  collect(finish: (chain: Chain, length: number) => void): string | undefined {
    const { size, deviceArea } = this.#layout;
    const end = Atomics.load(this.#indices, (deviceArea + RING.index) / 2);
    for (; this.isRunning && this.#used !== end; this.#used = this.#used + 1 & INDEX_MASK) {
      const entry = usedEntry(deviceArea, this.#used % size);
      const head = this.#view.getUint32(entry, true);
      const relayed = this.#relayed.get(head);
      if (!relayed) {
        return `it used descriptor ${head} of ring ${this.index}, which it did not have`;
      }
      this.#relayed.delete(head);
      this.#free.push(...relayed.descriptors);
      finish(relayed.chain, this.#view.getUint32(entry + 4, true));
    }
  }

  close(): void {
    this.isRunning = false;
    closeAll(this.kick, this.call);
  }

  #describeByTable(head: number, buffers: readonly Buffer[]): void {
    const { size } = this.#layout;
    const table = tablesOffset(size) + head * size * DESCRIPTOR_SIZE;
    this.#describe(table, [...buffers.keys()], buffers);
    const address = this.setup.descriptorArea + table;
    this.#put(head * DESCRIPTOR_SIZE, address, buffers.length * DESCRIPTOR_SIZE, FLAG.indirect, 0);
  }

  #describe(table: number, places: readonly number[], buffers: readonly Buffer[]): void {
    buffers.forEach(({ address, length, writable }, index) => {
      const next = places[index + 1];
      const flags = (writable ? FLAG.write : 0) | (next === undefined ? 0 : FLAG.next);
      this.#put(table + places[index] * DESCRIPTOR_SIZE, address, length, flags, next ?? 0);
    });
  }

  #put(at: number, address: number, length: number, flags: number, next: number): void {
    this.#view.setBigUint64(at + DESCRIPTOR.address, BigInt(address), true);
    this.#view.setUint32(at + DESCRIPTOR.length, length, true);
    this.#view.setUint16(at + SPLIT_DESCRIPTOR.flags, flags, true);
    this.#view.setUint16(at + SPLIT_DESCRIPTOR.next, next, true);
  }
}
