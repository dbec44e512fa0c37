/** Passes the guest's requests to a back end, through restarts of either. */

import { concat, words } from "../../../runtime/bytes.ts";
import type { Memory } from "../../../runtime/machine.ts";
import { POLL, signalEvent, takeEvent, type Watch, watch } from "../../host/poller.ts";
import { mapFile, type Mapping, newMemoryFile } from "../../host/shared-memory.ts";
import { closeAll } from "../../host/unix-socket.ts";
import type { Chain } from "../../virtio/definition.ts";
import { FEATURE } from "../../virtio/protocol.ts";
import { longs, memoryTable, PROTOCOL_FEATURES, type Region } from "../protocol.ts";
import type { Client } from "./client.ts";
import { GuestRam } from "./guest-ram.ts";
import { RelayRing, relayRingLength } from "./relay-ring.ts";

/** Where the back end finds the rings: beyond all RAM, so that no buffer of the guest is there. */
const RINGS_ADDRESS = 2 ** 32;
/** The back end only subtracts a region's user address again, so any but 0 will do. */
const USER_OFFSET = 2 ** 40;
const INDIRECT_DESC = 1n << BigInt(FEATURE.INDIRECT_DESC);
/** How long a reset holds the guest up, for a back end that is slow to let go of its buffers. */
const STOP_MS = 2000;

export class Relay {
  readonly #ram: GuestRam;
  readonly #file: number;
  readonly #mapping: Mapping;
  readonly #rings: readonly RelayRing[];
  readonly #watch: Watch;
  #client: Client | undefined;
  /** The driver's features, while it is running the device. */
  #features: bigint | undefined;
  /** Starts and stops, one after the other. */
  #work: Promise<unknown> = Promise.resolve();
  /** A start that is under way is given up when this changes. */
  #epoch = 0;

  constructor(memory: Memory, queues: number, size: number) {
    const length = relayRingLength(size);
    this.#ram = GuestRam.acquire(memory);
    this.#file = newMemoryFile("ringside-rings", queues * length);
    this.#mapping = mapFile(this.#file, 0, queues * length);
    this.#rings = Array.from({ length: queues }, (_, index) => {
      const bytes = this.#mapping.bytes.subarray(index * length, (index + 1) * length);
      return new RelayRing(index, size, bytes, RINGS_ADDRESS + index * length);
    });
    const interests = this.#rings.map(({ call }) => ({ fd: call, events: POLL.IN }));
    this.#watch = watch(() => interests, () => this.#collect());
  }

  /** Whether the back end could be given this chain. */
  canCarry({ buffers }: Chain, size: number): boolean {
    return buffers !== undefined && buffers.length <= size &&
      buffers.every(({ address, length }) => address + length <= this.#ram.size);
  }

  add(chains: readonly Chain[], queue: number): void {
    for (const chain of chains) this.#rings[queue].add(chain);
    this.#flush(this.#rings[queue]);
  }

  /** A back end has come, or with none, has gone. */
  connect(client: Client | undefined): void {
    this.#epoch++;
    this.#client = undefined;
    this.#collect();
    this.#halt(this.#rings);
    this.#client = client;
    this.#startSoon();
  }

  start(features: bigint): void {
    this.#features = features;
    this.#startSoon();
  }

  /** The driver has reset one queue, which starts afresh, or else the whole device. */
  stop(queue?: number): void {
    const client = this.#client;
    const rings = this.#rings.filter(({ index }) => (queue ?? index) === index);
    const running = rings.filter(({ isRunning }) => isRunning);
    const stopped = Promise.allSettled(
      running.map(({ index }) => client!.ask("GET_VRING_BASE", words(index, 0))),
    );
    // The guest may use its buffers for something else from its next instruction on.
    if (running.some(({ inFlight }) => inFlight.length > 0)) client!.awaitReplies(STOP_MS);
    this.#epoch++;
    this.#halt(rings);
    this.#work = this.#work.then(() => stopped);
    if (queue === undefined) this.#features = undefined;
    this.#startSoon();
  }

  async close(): Promise<void> {
    this.stop();
    await this.#watch.stop();
    await this.#work;
    for (const ring of this.#rings) ring.close();
    this.#mapping.unmap();
    closeAll(this.#file);
    this.#ram.release();
  }

  #halt(rings: readonly RelayRing[]): void {
    for (const ring of rings) {
      for (const chain of ring.inFlight) this.#noteWrites(chain);
      ring.halt();
    }
  }

  #flush(ring: RelayRing): void {
    ring.flush(((this.#client?.features ?? 0n) & INDIRECT_DESC) !== 0n);
  }

  #collect(): void {
    for (const ring of this.#rings) {
      takeEvent(ring.call);
      if (!ring.isRunning) continue;
      const fault = ring.collect((chain, length) => {
        this.#noteWrites(chain);
        chain.use(Math.min(length, chain.writableLength));
      });
      if (fault) return this.#client?.end(fault);
      this.#flush(ring);
    }
  }

  #noteWrites({ buffers }: Chain): void {
    for (const { address, length, writable } of buffers!) {
      if (writable && length > 0) this.#ram.changed(address, length);
    }
  }

  #startSoon(): void {
    const [client, features, epoch] = [this.#client, this.#features, this.#epoch];
    if (!client || features === undefined) return;
    this.#work = this.#work.then(async () => {
      for (const step of this.#steps(client, features)) {
        if (epoch !== this.#epoch) return;
        await step();
      }
    }).catch((error) => client.end(error.message));
  }

  /** What it takes to start the rings that are not running. */
  *#steps(client: Client, features: bigint): Generator<() => unknown> {
    const accepted = (features | INDIRECT_DESC | PROTOCOL_FEATURES) & client.features;
    if (!this.#rings.some(({ isRunning }) => isRunning)) {
      const table = memoryTable([
        region(0, this.#ram.size),
        region(RINGS_ADDRESS, this.#mapping.bytes.length),
      ]);
      yield () => client.tell("SET_FEATURES", longs(accepted));
      yield () => client.tell("SET_MEM_TABLE", table, [this.#ram.fd, this.#file]);
    }
    for (const ring of this.#rings.filter(({ isRunning }) => !isRunning)) {
      const { index, setup: { size, descriptorArea, deviceArea, driverArea } } = ring;
      const places = [descriptorArea, deviceArea, driverArea].map((at) => at + USER_OFFSET);
      yield () => {
        ring.clear();
        return client.tell("SET_VRING_NUM", words(index, size));
      };
      yield () => client.tell("SET_VRING_BASE", words(index, 0));
      yield () => client.tell("SET_VRING_ADDR", concat([words(index, 0), longs(...places, 0)]));
      yield () => client.tell("SET_VRING_CALL", longs(index), [ring.call]);
      // From the kick on, the ring is the back end's until it is told to stop.
      yield () => {
        ring.isRunning = true;
        return Promise.all([
          client.tell("SET_VRING_KICK", longs(index), [ring.kick]),
          accepted & PROTOCOL_FEATURES && client.tell("SET_VRING_ENABLE", words(index, 1)),
        ]);
      };
    }
    // A reply shows that all the above has been read. A kick before that may have been ignored.
    yield () => client.ask("GET_FEATURES");
    yield () => {
      for (const ring of this.#rings) {
        this.#flush(ring);
        signalEvent(ring.kick);
      }
    };
  }
}

function region(guestAddress: number, size: number): Region {
  return { guestAddress, size, userAddress: BigInt(guestAddress + USER_OFFSET), fileOffset: 0 };
}
