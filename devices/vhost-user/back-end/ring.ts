/** One queue, as a front end sets it up, starts it and stops it. */

import { setTimeout as sleep } from "node:timers/promises";
import { InputError } from "../../../runtime/errors.ts";
import { signalEvent } from "../../host/poller.ts";
import { closeAll, stopBlocking } from "../../host/unix-socket.ts";
import type { VirtioCore } from "../../virtio/core.ts";
import { INDEX_MASK, RING } from "../../virtio/split-ring.ts";
import type { Virtqueue } from "../../virtio/virtqueue.ts";
import { Kicks } from "./kicks.ts";
import type { ForeignMemory } from "./memory.ts";

/** In a packed ring's base, the wrap counter lies above the index. */
const WRAP = 0x8000;
/** How long a stop waits for requests in flight. An injected fault may hold one for ever. */
const DRAIN_MS = 10_000;
const POLL_MS = 1;

/** The eventfds: the driver has offered chains, the device has used some, the device is broken. */
export type RingFile = "kick" | "call" | "error";

export class ServedRing {
  size: number | undefined;
  /** The front end's own addresses. */
  addresses: { descriptors: bigint; available: bigint; used: bigint } | undefined;
  /** Where to go on from. */
  base = 0;
  /** It had moved on from its beginning when it last stopped. */
  wasUsed = false;
  isStarted = false;
  isEnabled = false;
  readonly #core: VirtioCore;
  readonly #queue: Virtqueue;
  readonly #files: Partial<Record<RingFile, number>> = {};
  #kicks: Kicks | undefined;
  #poller: ReturnType<typeof setInterval> | undefined;

  constructor(core: VirtioCore, readonly index: number) {
    this.#core = core;
    this.#queue = core.queues[index];
  }

  get isRunning(): boolean {
    return this.#queue.isEnabled;
  }

  setFile(kind: RingFile, fd: number | undefined): void {
    if (fd !== undefined) stopBlocking(fd);
    closeAll(this.#files[kind]);
    this.#files[kind] = fd;
    if (!this.isRunning) return;
    if (kind === "kick") this.#listen();
    // An interrupt may have gone to the old one, after the front end ceased to watch it.
    if (kind === "call") this.signal(kind);
  }

  signal(kind: RingFile): void {
    const fd = this.#files[kind];
    if (fd !== undefined) signalEvent(fd);
    this.#kicks?.expect();
  }

  /** Hands the ring to the device, whose features must be settled. */
  run(memory: ForeignMemory): void {
    const { size, addresses, index, base } = this;
    const queue = this.#queue;
    if (!size || !addresses) throw new InputError(`ring ${index} has no size or no address yet`);
    const [descriptorArea, driverArea, deviceArea] = [
      addresses.descriptors,
      addresses.available,
      addresses.used,
    ].map((address) => memory.toGuestAddress(address));
    // To the device, a ring that starts by itself is one that was reset by itself.
    this.#core.resetQueue(index);
    queue.configure({ size, descriptorArea, driverArea, deviceArea });
    const isPacked = queue.layout === "packed";
    const avail = isPacked ? base % WRAP % size + (base & WRAP ? 0 : size) : base & INDEX_MASK;
    const used = isPacked ? avail : memory.readInt(deviceArea + RING.index, 2);
    Object.assign(queue.state.cursor, { avail, used, published: used });
    queue.enable();
    if (!queue.isEnabled) throw new InputError(`ring ${index} does not fit its size or its memory`);
    this.#listen();
    this.#look();
  }

  /** Lets the requests in flight finish, and takes the ring from the device. */
  async drain(): Promise<void> {
    if (!this.isRunning) return;
    this.#stopListening();
    const { definition, requests } = this.#queue;
    const isBusy = (): boolean => requests.size > 0 && !this.#core.state.breakage;
    // Buffers that wait for input are left in the ring, to be found again at the next start.
    for (const end = Date.now() + DRAIN_MS; !definition.onDemand && isBusy() && Date.now() < end;) {
      await sleep(POLL_MS);
    }
    this.halt();
  }

  /** Takes the ring from the device at once. What is in flight comes again at the next start. */
  halt(): void {
    if (!this.isRunning) return;
    const { state: { cursor, setup: { size } }, layout } = this.#queue;
    this.#stopListening();
    this.#core.attend(undefined);
    const place = cursor.used % size | (cursor.used < size ? WRAP : 0);
    this.base = layout === "packed" ? (place << 16 | place) >>> 0 : cursor.used;
    this.wasUsed = !this.isAtStart;
    this.#core.resetQueue(this.index);
  }

  /** Whether the base is that of a ring which has never been used. */
  get isAtStart(): boolean {
    return (this.base & INDEX_MASK) === (this.#queue.layout === "packed" ? WRAP : 0);
  }

  close(): void {
    this.#stopListening();
    closeAll(...Object.values(this.#files));
    this.#files.kick = this.#files.call = this.#files.error = undefined;
  }

  /** Reads the ring with no kick, as one may have come while nobody listened. */
  #look(): void {
    this.#queue.state.isDue = true;
    this.#core.serve();
  }

  #listen(): void {
    this.#stopListening();
    const fd = this.#files.kick;
    if (fd === undefined) {
      this.#poller = setInterval(() => this.#look(), POLL_MS);
      return;
    }
    const { queues } = this.#core;
    this.#kicks = new Kicks(fd, {
      kicked: () => this.isRunning && this.#core.notify(this.index),
      // A device with queues that wait for input always has something to hear from elsewhere.
      isIdle: queues.some(({ definition }) => definition.onDemand)
        ? undefined
        : () => queues.every(({ requests }) => requests.size === 0),
    });
  }

  #stopListening(): void {
    this.#kicks?.stop();
    clearInterval(this.#poller);
  }
}
