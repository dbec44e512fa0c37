/** What one connected front end has set up, and the meaning of each of its requests. */

import { words } from "../../../runtime/bytes.ts";
import { InputError } from "../../../runtime/errors.ts";
import { stopBlocking } from "../../host/unix-socket.ts";
import type { VirtioCore } from "../../virtio/core.ts";
import { Channel } from "../channel.ts";
import {
  CONFIG_CHANGE,
  CONFIG_HEADER_SIZE,
  configPayload,
  LARGEST_CONFIG,
  longAt,
  longs,
  type Message,
  nameOf,
  PROTOCOL,
  PROTOCOL_FEATURES,
  REGION_SIZE,
  regionAt,
  REGIONS_START,
  type RequestName,
  RING_FILE,
  wordAt,
} from "../protocol.ts";
import { isNetworkCard, offeredFeatures, startDevice } from "./features.ts";
import { type ForeignMemory, MOST_REGIONS } from "./memory.ts";
import { type RingFile, ServedRing } from "./ring.ts";

const RING_ADDRESS_SIZE = 40;
const ONE_REGION_SIZE = REGIONS_START + REGION_SIZE;

type Reply = Uint8Array | void;

/** The payload's size, or the least that it can have; the number of descriptors; the deed. */
type Handler = [
  size: number | { least: number },
  fds: number | "varies",
  serve: (payload: Uint8Array, fds: number[]) => Reply | Promise<Reply>,
];

export class Session {
  readonly rings: readonly ServedRing[];
  readonly #core: VirtioCore;
  readonly #memory: ForeignMemory;
  #features: bigint | undefined;
  /** The features with which the device was started, if it has been. */
  #settled: bigint | undefined;
  /** All the rings have been stopped, and none has yet shown why. */
  #mayBeReset = false;
  #protocol = 0n;
  #toFrontEnd: Channel | undefined;
  /** The configuration as the front end last read it. */
  #configSeen: string | undefined;

  readonly #handlers: Record<RequestName, Handler> = {
    GET_FEATURES: [0, 0, () => longs(offeredFeatures(this.#core) | PROTOCOL_FEATURES)],
    SET_FEATURES: [8, 0, (payload) => this.#setFeatures(longAt(payload))],
    GET_PROTOCOL_FEATURES: [0, 0, () => longs(this.#offeredProtocol)],
    SET_PROTOCOL_FEATURES: [8, 0, (payload) => void (this.#protocol = longAt(payload))],
    SET_OWNER: [0, 0, () => {}],
    RESET_OWNER: [0, 0, () => this.#reset()],
    RESET_DEVICE: [0, 0, () => this.#reset()],
    GET_QUEUE_NUM: [0, 0, () => longs(this.#queueCount)],
    SET_MEM_TABLE: [{ least: REGIONS_START }, "varies", (payload, fds) => this.#map(payload, fds)],
    GET_MAX_MEM_SLOTS: [0, 0, () => longs(MOST_REGIONS)],
    ADD_MEM_REG: [ONE_REGION_SIZE, 1, (at, [fd]) => this.#memory.add(regionAt(at, 0), fd)],
    REM_MEM_REG: [ONE_REGION_SIZE, "varies", (at) => this.#memory.remove(regionAt(at, 0))],
    SET_VRING_NUM: [8, 0, (payload) => this.#setSize(this.#idle(payload), wordAt(payload, 4))],
    SET_VRING_BASE: [8, 0, (payload) => void (this.#idle(payload).base = wordAt(payload, 4))],
    SET_VRING_ADDR: [RING_ADDRESS_SIZE, 0, (payload) => this.#setAddresses(payload)],
    GET_VRING_BASE: [8, 0, (payload) => this.#stop(this.#ring(wordAt(payload)))],
    SET_VRING_KICK: [8, "varies", (payload, fds) => this.#start(this.#give("kick", payload, fds))],
    SET_VRING_CALL: [8, "varies", (payload, fds) => void this.#give("call", payload, fds)],
    SET_VRING_ERR: [8, "varies", (payload, fds) => void this.#give("error", payload, fds)],
    SET_VRING_ENABLE: [8, 0, (at) => this.#enable(this.#ring(wordAt(at)), wordAt(at, 4) !== 0)],
    SET_BACKEND_REQ_FD: [0, 1, (_, fds) => this.#openWayBack(fds.pop()!)],
    GET_CONFIG: [{ least: CONFIG_HEADER_SIZE }, 0, (payload) => this.#getConfig(payload)],
    SET_CONFIG: [{ least: CONFIG_HEADER_SIZE }, 0, (payload) => this.#setConfig(payload)],
  };

  constructor(core: VirtioCore, memory: ForeignMemory) {
    this.#core = core;
    this.#memory = memory;
    this.rings = core.queues.map(({ index }) => new ServedRing(core, index));
  }

  knows(request: number): boolean {
    return nameOf(request) in this.#handlers;
  }

  /** Returns the reply, if the request has one. An InputError is the front end's mistake. */
  async serve({ request, payload, fds }: Message): Promise<Reply> {
    const [size, fdCount, serve] = this.#handlers[nameOf(request) as RequestName];
    if (typeof size === "number" ? payload.length !== size : payload.length < size.least) {
      throw new InputError(`its payload cannot have ${payload.length} bytes`);
    }
    if (fdCount !== "varies") checkCount(fds, fdCount);
    return await serve(payload, fds);
  }

  tellOfNewConfig(): void {
    const isStale = this.#configSeen !== undefined && this.#configSeen !== this.#config().toHex();
    if (isStale && this.#protocol & PROTOCOL.CONFIG) {
      this.#toFrontEnd?.send(CONFIG_CHANGE, 0, new Uint8Array(0));
    }
  }

  /** Nobody waits for what is in flight. The front end offers it again if it comes back. */
  abandon(): void {
    this.#core.setStatus(0);
  }

  /** Lets go of all that the front end gave. */
  close(): void {
    this.abandon();
    for (const ring of this.rings) ring.close();
    this.#toFrontEnd?.close();
    this.#memory.clear();
  }

  get #offeredProtocol(): bigint {
    const { MQ, REPLY_ACK, BACKEND_REQ, CONFIG, RESET_DEVICE, CONFIGURE_MEM_SLOTS } = PROTOCOL;
    const hasConfig = this.#core.configLength > 0 && !isNetworkCard(this.#core);
    return MQ | REPLY_ACK | RESET_DEVICE | CONFIGURE_MEM_SLOTS |
      (hasConfig ? CONFIG | BACKEND_REQ : 0n);
  }

  /** A network card's are counted in pairs. */
  get #queueCount(): number {
    return isNetworkCard(this.#core) ? this.rings.length >> 1 : this.rings.length;
  }

  #ring(index: number): ServedRing {
    if (index < this.rings.length) return this.rings[index];
    throw new InputError(`there is no ring ${index}; the device has ${this.rings.length}`);
  }

  #idle(payload: Uint8Array): ServedRing {
    const ring = this.#ring(wordAt(payload));
    if (ring.isRunning) throw new InputError(`ring ${ring.index} is running`);
    return ring;
  }

  #setFeatures(features: bigint): void {
    if (features !== this.#features && this.rings.some(({ isRunning }) => isRunning)) {
      throw new InputError("the features cannot change while a ring is running");
    }
    this.#features = features;
    if (features & PROTOCOL_FEATURES) return;
    for (const ring of this.rings) ring.isEnabled = true;
  }

  #map(payload: Uint8Array, fds: readonly number[]): void {
    const count = wordAt(payload);
    checkCount(fds, count);
    if (payload.length < REGIONS_START + count * REGION_SIZE) {
      throw new InputError(`${payload.length} bytes do not hold ${count} regions`);
    }
    this.#memory.replace(fds.map((_, index) => regionAt(payload, index)), fds);
  }

  #setSize(ring: ServedRing, size: number): void {
    const { queueSize } = this.#core;
    if (size === 0 || size > queueSize) {
      throw new InputError(`a ring cannot have ${size} entries; the queueSize is ${queueSize}`);
    }
    ring.size = size;
  }

  #setAddresses(payload: Uint8Array): void {
    const [descriptors, used, available] = [8, 16, 24].map((at) => longAt(payload, at));
    for (const address of [descriptors, used, available]) this.#memory.toGuestAddress(address);
    this.#ring(wordAt(payload)).addresses = { descriptors, used, available };
  }

  #give(kind: RingFile, payload: Uint8Array, fds: number[]): ServedRing {
    const ring = this.#ring(wordAt(payload) & RING_FILE.INDEX);
    checkCount(fds, wordAt(payload) & RING_FILE.NONE ? 0 : 1);
    ring.setFile(kind, fds.pop());
    return ring;
  }

  #start(ring: ServedRing): void {
    ring.isStarted = true;
    this.#runIfDue(ring);
  }

  async #enable(ring: ServedRing, isEnabled: boolean): Promise<void> {
    ring.isEnabled = isEnabled;
    if (isEnabled) this.#runIfDue(ring);
    else await ring.drain();
  }

  #runIfDue(ring: ServedRing): void {
    if (!ring.isStarted || !ring.isEnabled || ring.isRunning) return;
    const features = this.#features;
    if (features === undefined) throw new InputError("a ring cannot start before SET_FEATURES");
    // A front end says the same for a pause as for a reset. What tells them apart is whether a ring
    // that had been used goes on from there.
    this.#mayBeReset ||= !this.rings.some(({ isRunning }) => isRunning);
    const isBroken = this.#core.state.breakage !== undefined;
    const isReset = this.#mayBeReset && ring.isAtStart && (ring.wasUsed || isBroken);
    if (ring.wasUsed) this.#mayBeReset = false;
    if (isReset || features !== this.#settled) this.#restartDevice(features);
    ring.run(this.#memory);
    this.tellOfNewConfig();
  }

  #restartDevice(features: bigint): void {
    const running = this.rings.filter(({ isRunning }) => isRunning);
    for (const ring of running) ring.halt();
    for (const ring of this.rings) ring.wasUsed = false;
    this.#settled = undefined;
    this.#mayBeReset = false;
    if (!startDevice(this.#core, features)) {
      throw new InputError(`the device refuses the features 0x${features.toString(16)}`);
    }
    this.#settled = features;
    for (const ring of running) ring.run(this.#memory);
  }

  async #stop(ring: ServedRing): Promise<Uint8Array> {
    ring.isStarted = false;
    await ring.drain();
    return words(ring.index, ring.base);
  }

  async #reset(): Promise<void> {
    await Promise.all(this.rings.map((ring) => this.#stop(ring)));
    for (const ring of this.rings) ring.isEnabled = false;
    this.#settled = undefined;
    this.#core.setStatus(0);
  }

  #openWayBack(socket: number): void {
    stopBlocking(socket);
    this.#toFrontEnd?.close();
    this.#toFrontEnd = new Channel(socket, { message(): void {}, ended(): void {} });
  }

  #config(): Uint8Array {
    return this.#core.behavior.config?.() ?? new Uint8Array(0);
  }

  /** A newer front end asks for fields that the device does not have, and they read as zero. */
  #getConfig(payload: Uint8Array): Uint8Array {
    const [offset, { length }] = configOf(payload);
    const config = this.#config();
    const bytes = new Uint8Array(length);
    bytes.set(config.subarray(offset, offset + length));
    this.#configSeen = config.toHex();
    return configPayload(offset, bytes);
  }

  #setConfig(payload: Uint8Array): void {
    const [offset, bytes] = configOf(payload);
    const { behavior, configLength } = this.#core;
    const isWritable = (_: number, index: number): boolean =>
      behavior.configFields?.some((field) =>
        field.writable && offset + index >= field.offset &&
        offset + index < field.offset + field.size
      ) ?? offset + index < configLength;
    if (!behavior.writeConfig || !bytes.every(isWritable)) {
      throw new InputError(`${bytes.length} bytes at ${offset} of the configuration are read-only`);
    }
    behavior.writeConfig(offset, bytes);
  }
}

function checkCount({ length }: readonly number[], wanted: number): void {
  if (length !== wanted) throw new InputError(`it came with ${length} descriptors, not ${wanted}`);
}

function configOf(payload: Uint8Array): [offset: number, bytes: Uint8Array] {
  const [offset, size] = [wordAt(payload), wordAt(payload, 4)];
  const bytes = payload.subarray(CONFIG_HEADER_SIZE);
  if (size === bytes.length && offset + size <= LARGEST_CONFIG) return [offset, bytes];
  throw new InputError(`it is for ${size} bytes at ${offset}, and brings ${bytes.length}`);
}
