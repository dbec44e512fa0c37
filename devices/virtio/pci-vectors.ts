/** Which MSI-X vector each of a device's events is mapped to (section 4.1.5.1.2). */

import { saved } from "../../runtime/saved.ts";
import type { QueueSelector, Register } from "./registers.ts";
import type { DeviceCore } from "./transport.ts";

export const NO_VECTOR = 0xffff;

export class Vectors {
  /** The configuration's, and then each queue's. */
  #vectors: number[];
  /** Which of those the driver has written and not read back. */
  #unread: number | undefined;

  constructor(private readonly core: DeviceCore, private readonly tableSize: number) {
    this.#vectors = new Array(core.queues.length + 1).fill(NO_VECTOR);
  }

  /** For a queue, or else for a change of configuration. */
  of(queue: number | undefined): number {
    return this.#vectors[placeOf(queue)] ?? NO_VECTOR;
  }

  registers(configOffset: number, queueOffset: number, selector: QueueSelector): Register[] {
    return [{
      name: "config_msix_vector",
      offset: configOffset,
      size: 2,
      read: () => this.#read(undefined),
      write: (vector) => this.#write(undefined, vector),
    }, {
      name: "queue_msix_vector",
      offset: queueOffset,
      size: 2,
      read: () => this.#read(selector.index),
      write: (vector) => selector.target() && this.#write(selector.index, vector),
    }];
  }

  /** The driver has gone on to something else, so it should have checked its last mapping. */
  checkReadBack(): void {
    if (this.#unread === undefined) return;
    const vector = this.#vectors[this.#unread];
    this.#unread = undefined;
    this.core.breach("msix-vector-not-read", `vector ${vector} was written and never read back`);
  }

  reset(queue?: number): void {
    if (queue === undefined) this.#vectors.fill(NO_VECTOR);
    else this.#vectors[placeOf(queue)] = NO_VECTOR;
    this.#unread = undefined;
  }

  save(): unknown {
    return { vectors: [...this.#vectors], unread: this.#unread };
  }

  restore(untrusted: unknown): void {
    const { length } = this.#vectors;
    const unread = saved.optional(saved.int(0, length - 1));
    const state = saved.object({ vectors: saved.list(saved.u16, length), unread })(untrusted);
    this.#vectors = state.vectors.map((vector) => vector < this.tableSize ? vector : NO_VECTOR);
    this.#unread = state.unread;
  }

  #read(queue: number | undefined): number {
    if (this.#unread === placeOf(queue)) this.#unread = undefined;
    return this.of(queue);
  }

  #write(queue: number | undefined, vector: number): void {
    const exists = vector < this.tableSize;
    this.checkReadBack();
    if (!exists && vector !== NO_VECTOR) {
      const what = `vector ${vector} was written, and the MSI-X table has ${this.tableSize}`;
      this.core.breach("msix-vector", what, queue);
    }
    this.#vectors[placeOf(queue)] = exists ? vector : NO_VECTOR;
    if (exists) this.#unread = placeOf(queue);
  }
}

function placeOf(queue: number | undefined): number {
  return queue === undefined ? 0 : queue + 1;
}
