/** Serves block requests from a medium, several at a time. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine, SavePurpose } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { alignUp, parseSize } from "../../runtime/size.ts";
import { zeros } from "../bytes.ts";
import type { Chain, ChainReader, VirtioBehavior, VirtioContext } from "../virtio/definition.ts";
import { check, checkDescriptors, type Checked, SERIAL_SIZE } from "./check.ts";
import { CONFIG_FIELDS, configSpace, featuresOf } from "./config.ts";
import { Limiter } from "./limiter.ts";
import type { Medium } from "./medium.ts";
import { parseRequest, type Request, STATUS, STATUS_SIZE, summarize, UNMAP } from "./request.ts";
import { after, all, type Done, SECTOR_SIZE, writeZeros } from "./storage.ts";
import { Transfers } from "./transfers.ts";

/** Of reads, and again of changes. */
const MAX_UNDER_WAY = 8;

const STATE = saved.object({ sectors: saved.count, medium: saved.unchecked });

/** What `vm.device("blk0")` has besides what every device has. */
export interface BlkControls {
  /** In bytes. */
  readonly size: number;
  /** Grows or shrinks the disk, and tells the driver. What a shrink cuts off is lost. */
  resize(size: string | number): Promise<void>;
}

export interface DiskTraits {
  readonly readOnly: boolean;
  readonly serial: string;
  readonly queues: number;
}

export class Disk implements VirtioBehavior, Checked {
  readonly features: Readonly<Record<string, number>>;
  readonly configFields = CONFIG_FIELDS;
  readonly controls: BlkControls;
  readonly readOnly: boolean;
  sectors: number;
  promisedSectors: number;
  /** Apart, so that changes can finish while reads wait for a paused guest. */
  readonly #reads = new Limiter(MAX_UNDER_WAY);
  readonly #changes = new Limiter(MAX_UNDER_WAY);
  readonly #resizes = new Limiter(1);
  readonly #transfers: Transfers;
  /** What requests wait for: the changes from before a reset, or a resize. */
  #barrier: Promise<void> | undefined;
  #lastHostError: string | undefined;
  #closed: Promise<void> | undefined;

  constructor(
    private readonly vm: Machine,
    private readonly device: VirtioContext,
    private readonly medium: Medium,
    private readonly traits: DiskTraits,
  ) {
    this.readOnly = traits.readOnly;
    // A served disk shares its thread with no guest.
    const isServed = (): boolean => vm.device(device.name).transport.kind === "vhost-user";
    this.#transfers = new Transfers(vm, medium, isServed);
    this.features = featuresOf(traits.readOnly, traits.queues);
    this.sectors = this.promisedSectors = Math.ceil(medium.storage.size / SECTOR_SIZE);
    const size = (): number => this.sectors * SECTOR_SIZE;
    this.controls = {
      get size(): number {
        return size();
      },
      resize: async (size) => await this.#resizes.run(() => this.#resize(size)),
    };
  }

  hasFeature(name: string): boolean {
    return this.device.hasFeature(name);
  }

  config(): Uint8Array {
    return configSpace(this.sectors, this.traits.queues, this.device.queueSize);
  }

  ready(): void {
    if (!this.readOnly || this.hasFeature("RO")) return;
    this.device.report("blk-ro-not-accepted", "the disk is read-only, and RO was not accepted");
  }

  request(chain: Chain): Done {
    const request = parseRequest(chain);
    if (request.kind === "malformed") return chain.refuse(request.rule, request.what);
    const report = (rule: string, what: string): void =>
      this.device.report(rule, what, chain.queue);
    checkDescriptors(chain, this.device, report);
    const refusal = check(request, this, report);
    if (refusal !== undefined) return answer(chain, refusal);
    const barrier = this.#barrier;
    const limiter = request.kind === "read" ? this.#reads : this.#changes;
    return limiter.run(() => after(barrier, () => this.#attempt(request, chain)));
  }

  fail(chain: Chain): void {
    if (chain.writableLength >= STATUS_SIZE) answer(chain, STATUS.ioError);
  }

  reset(): void {
    this.promisedSectors = this.sectors;
    this.resetQueue();
  }

  /** A cancelled write that is under way must not land on top of a later one. */
  resetQueue(): void {
    if (!this.#changes.isIdle) this.#holdRequestsFor(this.#changesSoFar());
  }

  summarize(chain: ChainReader): string {
    return summarize(parseRequest(chain));
  }

  describe(): unknown {
    return { sectors: this.sectors, ...this.traits, lastHostError: this.#lastHostError };
  }

  async settle(purpose: SavePurpose): Promise<void> {
    while (this.#barrier || !this.#changes.isIdle) await this.#changesSoFar();
    if (purpose !== "history") await this.medium.settle();
  }

  save(): unknown {
    return { sectors: this.sectors, medium: this.medium.save() };
  }

  async restore(state: unknown): Promise<void> {
    const { sectors, medium } = STATE(state);
    if (!this.vm.replaying) await this.medium.restore(medium);
    const found = Math.ceil(this.medium.storage.size / SECTOR_SIZE);
    this.sectors = this.promisedSectors = this.vm.replaying ? sectors : found;
  }

  dispose(): Promise<void> {
    return this.#closed ??= this.medium.close(this.#changesSoFar());
  }

  async #changesSoFar(): Promise<void> {
    await Promise.all([this.#barrier, this.#changes.finished()]);
  }

  #holdRequestsFor(work: Promise<void>): void {
    const barrier: Promise<void> = work.catch(() => {}).then(() => {
      if (this.#barrier === barrier) this.#barrier = undefined;
    });
    this.#barrier = barrier;
  }

  async #resize(wanted: string | number): Promise<void> {
    const { storage } = this.medium;
    const bytes = parseSize(wanted);
    const refuse = (why: string): never => {
      throw new InputError(`${this.device.name} cannot be resized: ${why}`);
    };
    if (!Number.isSafeInteger(bytes)) refuse(`${Deno.inspect(wanted)} is not a size such as 64M`);
    if (this.readOnly) refuse("it is read-only");
    if (!storage.resize) refuse("its storage has a fixed size");
    const size = alignUp(bytes!, SECTOR_SIZE);
    const before = this.sectors;
    // From now on, no request gets past a nearer end.
    this.sectors = Math.min(before, size / SECTOR_SIZE);
    const resized = this.#changesSoFar().then(() => storage.resize!(size));
    this.#holdRequestsFor(resized);
    await resized.catch((error) => {
      this.sectors = before;
      refuse(String(error.message ?? error).split("\n")[0]);
    });
    this.sectors = size / SECTOR_SIZE;
    this.promisedSectors = Math.max(this.promisedSectors, this.sectors);
    this.device.configChanged();
  }

  #attempt(request: Request, chain: Chain): Done {
    if (chain.cancelled) return;
    const succeed = (): void => answer(chain, STATUS.ok);
    const fail = (error: unknown): void => {
      if (!chain.cancelled) this.#lastHostError = String(error);
      answer(chain, STATUS.ioError);
    };
    try {
      const work = this.#serve(request, chain);
      return work instanceof Promise ? work.then(succeed, fail) : succeed();
    } catch (error) {
      fail(error);
    }
  }

  #serve(request: Request, chain: Chain): Done {
    const { storage } = this.medium;
    const start = Number(request.sector) * SECTOR_SIZE;
    const ranges = request.segments.filter(({ count }) => count > 0).map((
      { sector, count, flags },
    ) => [Number(sector) * SECTOR_SIZE, count * SECTOR_SIZE, flags === UNMAP] as const);
    switch (request.kind) {
      case "read":
        return this.#transfers.read(start, request.length, chain);
      case "write":
        return this.#thenWriteThrough(this.#transfers.write(start, request.length, chain));
      case "write zeroes":
        return this.#thenWriteThrough(
          all(
            ranges.map(([position, length, unmap]) =>
              storage.zero
                ? storage.zero(position, length, unmap)
                : writeZeros(storage, position, length)
            ),
          ),
        );
      case "discard":
        return all(ranges.map(([position, length]) => storage.discard?.(position, length)));
      case "flush":
        return this.readOnly ? undefined : storage.flush?.();
      case "get id": {
        const id = zeros(Math.min(SERIAL_SIZE, request.length));
        new TextEncoder().encodeInto(this.traits.serial, id);
        chain.write(id);
      }
    }
  }

  /** A driver that cannot ask for a flush is owed one with each write (section 5.2.6.2). */
  #thenWriteThrough(write: Done): Done {
    return this.hasFeature("FLUSH") ? write : after(write, () => this.medium.storage.flush?.());
  }
}

function answer(chain: Chain, status: number): void {
  chain.write(Uint8Array.of(status), chain.writableLength - STATUS_SIZE);
}
