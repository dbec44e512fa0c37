/** Moves the data of reads and writes between a chain and a medium, in place where that can be done. */

import type { Machine } from "../../runtime/machine.ts";
import { KIB, MIB } from "../../runtime/size.ts";
import { zeros } from "../bytes.ts";
import type { Chain } from "../virtio/definition.ts";
import type { Medium } from "./medium.ts";
import { hasFollowers } from "./sharing.ts";
import { after, CHUNK_SIZE, type Done, inChunks } from "./storage.ts";

/** Reading waits while this much has yet to reach the guest, as it does while that is paused. */
const MAX_UNDELIVERED = 16 * MIB;
/** Smaller arrays are cheap to make. */
const SMALLEST_SPARE = 64 * KIB;
const MOST_SPARES = 8;

export class Transfers {
  /** Used over and over, as a large new array costs more than the copy into it. */
  readonly #spares: ArrayBufferLike[] = [];
  #undelivered = 0;

  constructor(
    private readonly vm: Machine,
    private readonly medium: Medium,
    /** Whether this thread may wait for the host's disk. */
    private readonly mayBlock: () => boolean,
  ) {}

  read(position: number, length: number, chain: Chain): Done {
    if (length === 0 || this.#readInPlace(position, length, chain)) return;
    return inChunks(length, (offset, part) => this.#readCopy(position + offset, part, chain));
  }

  /** The data is the last `length` of the chain's readable bytes, and the next to be read. */
  write(position: number, length: number, chain: Chain): Done {
    if (length === 0 || this.#writeInPlace(position, length, chain)) return;
    return inChunks(length, (offset, part) => this.#writeCopy(position + offset, part, chain));
  }

  /** Returns whether it could be done with no copy, and with no wait for the host's disk. */
  #readInPlace(position: number, length: number, chain: Chain): boolean {
    const image = this.medium.bareImage;
    if (!image?.answersQuickly || length > CHUNK_SIZE) return false;
    const iovecs = chain.iovecs?.("writable", 0, length);
    return !!iovecs && image.scatterCached(position, iovecs) === length;
  }

  /** Only this thread can use the guest's buffers, as they may be gone after a reset. */
  #writeInPlace(position: number, length: number, chain: Chain): boolean {
    const image = this.medium.bareImage;
    if (!image || length > CHUNK_SIZE || position + length > image.size) return false;
    if (!this.mayBlock() || hasFollowers(image)) return false;
    const iovecs = chain.iovecs?.("readable", chain.readableLength - length, length);
    return !!iovecs && image.gather(position, iovecs) === length;
  }

  #readCopy(position: number, length: number, chain: Chain): Done {
    if (chain.cancelled) return;
    // A recording keeps what is handed over.
    const spare = this.vm.recording ? undefined : this.#takeSpare(length);
    const bytes = spare?.fill(0) ?? zeros(length);
    return after(this.medium.storage.read(position, bytes), () => {
      this.#undelivered += chain.handOver(bytes);
      if (spare) chain.drained().then(() => this.#giveBack(spare));
      if (this.#undelivered < MAX_UNDELIVERED) return;
      return chain.drained().then(() => void (this.#undelivered = 0));
    });
  }

  #writeCopy(position: number, length: number, chain: Chain): Done {
    const spare = this.#takeSpare(length);
    const written = this.medium.storage.write!(position, chain.read(length, spare));
    return spare ? after(written, () => this.#giveBack(spare)) : written;
  }

  /** Only for files, as a script's own storage may keep the arrays that it is given. */
  #takeSpare(length: number): Uint8Array | undefined {
    if (!this.medium.hasFiles || length < SMALLEST_SPARE) return undefined;
    return new Uint8Array(this.#spares.pop() ?? new ArrayBuffer(CHUNK_SIZE), 0, length);
  }

  #giveBack(spare: Uint8Array): void {
    if (this.#spares.length < MOST_SPARES) this.#spares.push(spare.buffer);
  }
}
