/** Moves a machine's RAM into a memfd, which back ends can map. */

import { Buffer } from "node:buffer";
import { ramView } from "../../../runtime/bytes.ts";
import type { Memory } from "../../../runtime/machine.ts";
import { mapFile, mapFileOver, newMemoryFile } from "../../host/shared-memory.ts";
import { closeAll } from "../../host/unix-socket.ts";

const CHUNK_SIZE = 0x10000;

/** All of a machine's vhost-user devices share one file. */
const shared = new WeakMap<Memory, GuestRam>();

export class GuestRam {
  readonly fd: number;
  readonly #memory: Memory;
  readonly #bytes: Uint8Array<ArrayBuffer>;
  #users = 0;

  private constructor(memory: Memory) {
    const { size } = memory;
    this.#memory = memory;
    this.#bytes = ramView(memory, 0, size);
    this.fd = newMemoryFile("ringside-ram", size);
    // The board has put its tables in RAM already. Copying only those leaves the rest untouched.
    const file = mapFile(this.fd, 0, size);
    const zeros = new Uint8Array(CHUNK_SIZE);
    for (let at = 0; at < size; at += CHUNK_SIZE) {
      const chunk = this.#bytes.subarray(at, at + CHUNK_SIZE);
      if (Buffer.compare(chunk, zeros) !== 0) file.bytes.set(chunk, at);
    }
    file.unmap();
    mapFileOver(this.fd, this.#bytes);
  }

  static acquire(memory: Memory): GuestRam {
    const ram = shared.get(memory) ?? new GuestRam(memory);
    shared.set(memory, ram);
    ram.#users++;
    return ram;
  }

  get size(): number {
    return this.#bytes.length;
  }

  /** Another process has written here, so code that the CPU has translated from it is stale. */
  changed(address: number, length: number): void {
    // Writing bytes onto themselves tells the CPU, and moves nothing.
    this.#memory.write(address, this.#bytes.subarray(address, address + length));
  }

  /** The RAM stays, for as long as the machine is kept. */
  release(): void {
    if (--this.#users === 0) closeAll(this.fd);
  }
}
