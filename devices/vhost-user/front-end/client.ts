/** One connection to a back end: its requests, and their replies. */

import { InputError } from "../../../runtime/errors.ts";
import { closeAll, connect, socketPair } from "../../host/unix-socket.ts";
import { Channel } from "../channel.ts";
import {
  CONFIG_CHANGE,
  CONFIG_HEADER_SIZE,
  configPayload,
  FLAGS,
  longAt,
  longs,
  type Message,
  nameOf,
  PROTOCOL,
  PROTOCOL_FEATURES,
  REQUEST,
  type RequestName,
} from "../protocol.ts";

const REPLY_MS = 30_000;
const NOTHING: Uint8Array = new Uint8Array(0);
const WANTED = PROTOCOL.MQ | PROTOCOL.REPLY_ACK | PROTOCOL.BACKEND_REQ | PROTOCOL.CONFIG;

export interface ClientOwner {
  configChanged(): void;
  ended(why: string): void;
}

interface Pending extends PromiseWithResolvers<Uint8Array> {
  readonly request: number;
  readonly timer: ReturnType<typeof setTimeout>;
}

/** Whatever goes wrong with the back end rejects with an InputError. */
export class Client {
  /** What the back end offers. */
  features = 0n;
  #protocol = 0n;
  readonly #owner: ClientOwner;
  readonly #channel: Channel;
  #fromBackEnd: Channel | undefined;
  /** Replies come in the order of the requests. */
  readonly #pending: Pending[] = [];
  #why = "it has closed the socket";

  constructor(path: string, owner: ClientOwner) {
    this.#owner = owner;
    this.#channel = new Channel(connect(path), {
      message: (message) => this.#takeReply(message),
      ended: (fault) => {
        this.#why = fault ?? this.#why;
        this.close();
        owner.ended(this.#why);
      },
    });
  }

  get isOpen(): boolean {
    return this.#channel.isOpen;
  }

  async greet(): Promise<void> {
    this.features = longAt(await this.ask("GET_FEATURES"));
    if (this.features & PROTOCOL_FEATURES) {
      const protocol = longAt(await this.ask("GET_PROTOCOL_FEATURES")) & WANTED;
      await this.tell("SET_PROTOCOL_FEATURES", longs(protocol));
      this.#protocol = protocol;
    }
    await this.tell("SET_OWNER");
    if (!(this.#protocol & PROTOCOL.BACKEND_REQ)) return;
    const [ours, theirs] = socketPair();
    this.#fromBackEnd = new Channel(ours, { message: (it) => this.#hear(it), ended(): void {} });
    await this.tell("SET_BACKEND_REQ_FD", NOTHING, [theirs]).finally(() => closeAll(theirs));
  }

  /** Undefined if the back end does not say. */
  async countQueues(): Promise<number | undefined> {
    return this.#protocol & PROTOCOL.MQ
      ? Number(longAt(await this.ask("GET_QUEUE_NUM")))
      : undefined;
  }

  async readConfig(size: number): Promise<Uint8Array> {
    if (!(this.#protocol & PROTOCOL.CONFIG)) throw new InputError("it has no configuration");
    const reply = await this.ask("GET_CONFIG", configPayload(0, new Uint8Array(size)));
    if (reply.length === CONFIG_HEADER_SIZE + size) return reply.slice(CONFIG_HEADER_SIZE);
    throw new InputError(`it will not give ${size} bytes of configuration`);
  }

  /** A request that has a reply. */
  ask(name: RequestName, payload = NOTHING, fds: number[] = [], flags = 0): Promise<Uint8Array> {
    if (!this.isOpen) return Promise.reject(new InputError(this.#why));
    const timer = setTimeout(() => this.end(`it did not answer ${name}`), REPLY_MS);
    const pending = { request: REQUEST[name], timer, ...Promise.withResolvers<Uint8Array>() };
    this.#pending.push(pending);
    this.#channel.send(pending.request, flags, payload, fds);
    return pending.promise;
  }

  /** A request that has none, but for an acknowledgement if the back end gives those. */
  async tell(name: RequestName, payload = NOTHING, fds: number[] = []): Promise<void> {
    if (this.isOpen && !(this.#protocol & PROTOCOL.REPLY_ACK)) {
      this.#channel.send(REQUEST[name], 0, payload, fds);
    } else if (longAt(await this.ask(name, payload, fds, FLAGS.NEED_REPLY)) !== 0n) {
      throw new InputError(`it has refused ${name}`);
    }
  }

  /** Holds the whole thread up until all replies are in, or for `timeout` milliseconds. */
  awaitReplies(timeout: number): void {
    const end = performance.now() + timeout;
    for (let left = timeout; this.#pending.length > 0 && left > 0; left = end - performance.now()) {
      this.#channel.readBlocking(Math.ceil(left));
    }
  }

  /** Gives up on the back end, and tells the owner. */
  end(why: string): void {
    this.#channel.end(why);
  }

  close(): void {
    this.#channel.close();
    this.#fromBackEnd?.close();
    for (const { timer, reject } of this.#pending.splice(0)) {
      clearTimeout(timer);
      reject(new InputError(this.#why));
    }
  }

  #takeReply({ request, flags, payload }: Message): void {
    const isSound = flags & FLAGS.REPLY && (request === REQUEST.GET_CONFIG || payload.length === 8);
    if (request !== this.#pending[0]?.request || !isSound) {
      return this.end(`it sent ${nameOf(request)} with ${payload.length} bytes, which is no reply`);
    }
    const { timer, resolve } = this.#pending.shift()!;
    clearTimeout(timer);
    resolve(payload);
  }

  #hear({ request, flags }: Message): void {
    const isKnown = request === CONFIG_CHANGE;
    if (flags & FLAGS.NEED_REPLY) this.#fromBackEnd!.send(request, FLAGS.REPLY, longs(+!isKnown));
    if (isKnown) this.#owner.configChanged();
  }
}
