/** Messages over a Unix socket, with the descriptors that come with them. */

import { concat, words } from "../../runtime/bytes.ts";
import { POLL, pollNow, type Watch, watch } from "../host/poller.ts";
import { closeAll, receive, send } from "../host/unix-socket.ts";
import { FLAGS, type Message, nameOf, wordAt } from "./protocol.ts";

/** The request comes first, and `length` is that of the payload. */
const HEADER = { flags: 4, length: 8, size: 12 };
const LARGEST_PAYLOAD = 4096;
const MOST_FDS = 8;
/** A message is sent in one go, so the rest of one is not long in coming. */
const REST_MS = 2000;
/** A peer that never stops talking must leave time for other work. */
const BATCH = 64;

export interface Listener {
  /** If it returns a promise, the next message waits for that. It must not throw or reject. */
  message(message: Message): void | Promise<void>;
  /** The peer has gone, or with a `fault`, has been sent away. `close` does not call this. */
  ended(fault?: string): void;
}

export class Channel {
  readonly #socket: number;
  readonly #listener: Listener;
  readonly #watch: Watch;
  #bytes: Uint8Array = new Uint8Array(0);
  #fds: number[] = [];
  #timer: ReturnType<typeof setTimeout> | undefined;
  #isBusy = false;
  #isOpen = true;

  /** It owns `socket`, which must not block. */
  constructor(socket: number, listener: Listener) {
    this.#socket = socket;
    this.#listener = listener;
    const interests = [{ fd: socket, events: POLL.IN }];
    this.#watch = watch(() => this.#isBusy ? [] : interests, () => this.#read());
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  send(request: number, flags: number, payload: Uint8Array, fds: readonly number[] = []): void {
    const bytes = concat([words(request, FLAGS.VERSION | flags, payload.length), payload]);
    // The peer is gone, or has left a whole socket's worth of messages unread.
    if (this.#isOpen && !send(this.#socket, bytes, fds)) this.end();
  }

  /** Holds the whole thread up until something comes, or for `timeout` milliseconds. */
  readBlocking(timeout: number): void {
    if (this.#isOpen) pollNow([{ fd: this.#socket, events: POLL.IN }], timeout);
    this.#read();
  }

  end(fault?: string): void {
    if (!this.#isOpen) return;
    this.close();
    this.#listener.ended(fault);
  }

  close(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    clearTimeout(this.#timer);
    this.#watch.stop();
    closeAll(this.#socket, ...this.#fds.splice(0));
  }

  /** The size of the message that is coming, as far as that is known. */
  get #size(): number {
    return HEADER.size +
      (this.#bytes.length < HEADER.size ? 0 : wordAt(this.#bytes, HEADER.length));
  }

  #read(): void {
    for (let count = 0; count < BATCH && this.#isOpen && !this.#isBusy; count++) {
      // Reading no further than one message keeps each one's descriptors with it.
      const got = receive(this.#socket, this.#size - this.#bytes.length);
      if (!got) break;
      this.#fds.push(...got.fds);
      this.#bytes = concat([this.#bytes, got.bytes]);
      if (got.bytes.length === 0) return this.end(this.#bytes.length ? this.#short() : undefined);
      const fault = this.#fault(got.isCut);
      if (fault) return this.end(fault);
      if (this.#bytes.length === this.#size) this.#deliver();
    }
    if (this.#isOpen && this.#bytes.length > 0) this.#timer ??= setTimeout(this.#giveUp, REST_MS);
  }

  /** This process may have been the one that was held up, so it looks once more first. */
  readonly #giveUp = (): void => {
    const before = this.#bytes;
    this.#timer = undefined;
    this.#read();
    if (this.#bytes === before) this.end(this.#short());
  };

  #short(): string {
    return `a message stopped after ${this.#bytes.length} of its ${this.#size} bytes`;
  }

  #fault(isCut: boolean): string | undefined {
    if (isCut || this.#fds.length > MOST_FDS) return "a message came with too many descriptors";
    if (this.#bytes.length < HEADER.size) return undefined;
    const version = wordAt(this.#bytes, HEADER.flags) & FLAGS.VERSION_MASK;
    if (version !== FLAGS.VERSION) return `a message has version ${version}, not ${FLAGS.VERSION}`;
    const size = this.#size - HEADER.size;
    return size > LARGEST_PAYLOAD ? `${nameOf(wordAt(this.#bytes))} has ${size} bytes` : undefined;
  }

  #deliver(): void {
    const bytes = this.#bytes;
    const fds = this.#fds.splice(0);
    this.#bytes = new Uint8Array(0);
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const [request, flags] = [wordAt(bytes), wordAt(bytes, HEADER.flags)];
    const work = this.#listener.message({ request, flags, payload: bytes.slice(HEADER.size), fds });
    if (!work) return closeAll(...fds);
    this.#isBusy = true;
    work.then(() => {
      closeAll(...fds);
      this.#isBusy = false;
      this.#watch.refresh();
    });
  }
}
