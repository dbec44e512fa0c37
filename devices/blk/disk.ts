/** Serves block requests from a storage, one at a time and in order. */

import { MIB } from "../../runtime/size.ts";
import { pack, u32, u64, zeros } from "../bytes.ts";
import type { Chain, ChainReader, VirtioBehavior, VirtioContext } from "../virtio/definition.ts";
import { MAX_QUEUE_SIZE } from "../virtio/protocol.ts";
import { parseRequest, type Request, STATUS_SIZE, summarize, type Transfer } from "./request.ts";
import { SECTOR_SIZE, type Storage } from "./storage.ts";

export const SERIAL_SIZE = 20;

const FEATURE = { SEG_MAX: 2, BLK_SIZE: 6, FLUSH: 9 };
const READ_ONLY_FEATURE = { RO: 5 };
const STATUS = { ok: 0, ioError: 1, unsupported: 2 };
/** The header and the status take a descriptor each. */
const MAX_SEGMENTS = MAX_QUEUE_SIZE - 2;
/** However much a guest asks for, the host moves this much at once, and holds little more. */
const CHUNK_SIZE = MIB;
const MAX_UNDELIVERED = 4 * MIB;

export class Disk implements VirtioBehavior {
  readonly features: Readonly<Record<string, number>>;
  readonly #sectors: number;
  /** Settles when the requests so far are done. */
  #backlog: Promise<void> = Promise.resolve();
  #closed: Promise<void> | undefined;
  #undelivered = 0;
  #lastHostError: string | undefined;

  constructor(
    private readonly device: VirtioContext,
    private readonly storage: Storage,
    private readonly readOnly: boolean,
    private readonly serial: string,
  ) {
    this.features = readOnly ? { ...FEATURE, ...READ_ONLY_FEATURE } : FEATURE;
    this.#sectors = Math.ceil(storage.size / SECTOR_SIZE);
  }

  /** Capacity, size_max, seg_max, geometry and blk_size (section 5.2.4). */
  config(): Uint8Array {
    return pack(u64(this.#sectors), zeros(4), u32(MAX_SEGMENTS), zeros(4), u32(SECTOR_SIZE));
  }

  request(chain: Chain): Promise<void> | void {
    const request = parseRequest(chain);
    if (request.kind === "malformed") {
      return chain.refuse(request.rule, `${request.what} (virtio 1.2, section 5.2.6)`);
    }
    return this.#backlog = this.#backlog.then(async () => {
      if (chain.cancelled) return;
      const status = await this.#serve(request, chain).catch((error) => {
        if (!chain.cancelled) this.#lastHostError = String(error);
        return STATUS.ioError;
      });
      chain.write(Uint8Array.of(status), chain.writableLength - STATUS_SIZE);
    });
  }

  summarize(chain: ChainReader): string {
    return summarize(parseRequest(chain));
  }

  describe(): unknown {
    const { readOnly, serial } = this;
    return { sectors: this.#sectors, readOnly, serial, lastHostError: this.#lastHostError };
  }

  dispose(): Promise<void> {
    return this.#closed ??= this.#backlog.then(() => this.storage.close?.());
  }

  async #serve(request: Request, chain: Chain): Promise<number> {
    switch (request.kind) {
      case "read":
        if (!this.#isOnDisk(request)) return STATUS.ioError;
        await this.#read(request, chain);
        return STATUS.ok;
      case "write":
        if (this.readOnly || !this.#isOnDisk(request)) return STATUS.ioError;
        await this.#write(request, chain);
        return STATUS.ok;
      case "flush":
        if (!this.readOnly) await this.storage.flush?.();
        return STATUS.ok;
      case "get id": {
        const id = zeros(Math.min(SERIAL_SIZE, chain.writableLength - STATUS_SIZE));
        new TextEncoder().encodeInto(this.serial, id);
        chain.write(id);
        return STATUS.ok;
      }
      case "unsupported":
        return STATUS.unsupported;
    }
  }

  #isOnDisk({ sector, length }: Transfer): boolean {
    return length % SECTOR_SIZE === 0 && Number(sector) + length / SECTOR_SIZE <= this.#sectors;
  }

  async #read({ sector, length }: Transfer, chain: Chain): Promise<void> {
    for (let done = 0; done < length && !chain.cancelled; done += CHUNK_SIZE) {
      const bytes = zeros(Math.min(CHUNK_SIZE, length - done));
      await this.storage.read(Number(sector) * SECTOR_SIZE + done, bytes);
      this.#undelivered += chain.write(bytes);
      if (this.#undelivered < MAX_UNDELIVERED) continue;
      await chain.drained();
      this.#undelivered = 0;
    }
  }

  async #write({ sector, length }: Transfer, chain: Chain): Promise<void> {
    // A driver that cannot ask for a flush is owed one with each write (section 5.2.6.2).
    const writesThrough = !this.device.hasFeature("FLUSH");
    for (let done = 0; done < length; done += CHUNK_SIZE) {
      await this.storage.write(Number(sector) * SECTOR_SIZE + done, chain.read(CHUNK_SIZE));
    }
    if (writesThrough) await this.storage.flush?.();
  }
}
