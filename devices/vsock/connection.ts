/** One connection: the guest's packets on one side, and a pair of streams on the other. */

import { ByteQueue } from "../../runtime/byte-queue.ts";
import { bareHeader, type Header, OP, SHUTDOWN } from "./packet.ts";
import type { Report } from "./rules.ts";

/** The credit that the guest gets, and so the most that is kept for a slow reader. */
const ROOM = 256 * 1024;
/** Linux takes no more in one packet. */
const LARGEST_DATA = 64 * 1024;

/** A connection to a program in the guest. A slow reader at either end holds the writer back. */
export interface VsockConnection extends Disposable {
  readonly hostPort: number;
  readonly guestPort: number;
  /** It ends when the guest has shut its sending side down. */
  readonly readable: ReadableStream<Uint8Array>;
  /** Closing it tells the guest that no more will come, and leaves `readable` open. */
  readonly writable: WritableStream<Uint8Array>;
  /** Resolves when the connection is over, however it ended. There may be bytes left to read. */
  readonly closed: Promise<void>;
  /** Closes both ways. Writes that have not finished are lost. */
  close(): void;
}

/** What a connection needs of its device. */
export interface ConnectionOwner {
  readonly cid: number;
  readonly report: Report;
  /** It may have a packet for the guest. */
  wake(connection: Connection): void;
  /** It is over, and its ports are free. */
  forget(connection: Connection): void;
}

export interface Outgoing {
  readonly header: Header;
  readonly data?: Uint8Array;
}

export class Connection {
  readonly streams: VsockConnection;
  /** Settles when the guest has answered a request of the host. */
  readonly opened = Promise.withResolvers<void>();
  readonly #closed = Promise.withResolvers<void>();
  readonly #owner: ConnectionOwner;
  /** The host's go from `new` to `asked`, and the guest's from `requested` to `accepting`. */
  #state: "new" | "asked" | "requested" | "accepting" | "open" | "resetting" | "over";
  #failure: Error | undefined;

  readonly #inbox = new ByteQueue();
  #reader!: ReadableStreamDefaultController<Uint8Array>;
  #readerWaits = false;
  #readerDone = false;
  /** Byte counts, modulo 2^32 as on the wire. */
  #forwarded = 0;
  #advertised = 0;
  #creditAsked = false;

  #writeError: Error | undefined;
  #write: { rest: Uint8Array; done: PromiseWithResolvers<void> } | undefined;
  #sent = 0;
  #guestRoom = 0;
  #guestForwarded = 0;

  #guestShutdown = 0;
  #hostShutdown = 0;
  #shutdownTold = 0;

  /** With a `request`, the guest has asked for it. Without, the host is asking. */
  constructor(
    owner: ConnectionOwner,
    readonly hostPort: number,
    readonly guestPort: number,
    request?: Header,
  ) {
    this.#owner = owner;
    this.#state = request ? "requested" : "new";
    this.#guestRoom = request?.room ?? 0;
    this.opened.promise.catch(() => {});
    const close = (): void => this.#close();
    this.streams = {
      ...{ hostPort, guestPort, readable: this.#makeReadable(), writable: this.#makeWritable() },
      closed: this.#closed.promise,
      close,
      [Symbol.dispose]: close,
    };
  }

  get isNew(): boolean {
    return this.#state === "new";
  }

  /** Which end is holding the other back, if one is. */
  get stall(): string | undefined {
    if (this.#inbox.length >= ROOM) return "the host is not reading";
    return this.#write && this.#credit === 0 ? "the guest has given no credit" : undefined;
  }

  get #credit(): number {
    return Math.max(0, this.#guestRoom - (this.#sent - this.#guestForwarded >>> 0));
  }

  /** How many bytes have been read since the guest was last told. */
  get #untold(): number {
    return this.#forwarded - this.#advertised >>> 0;
  }

  /** The op of the packet that it has for the guest, if it has one. */
  get nextOp(): number | undefined {
    if (this.#state === "new") return OP.REQUEST;
    if (this.#state === "accepting") return OP.RESPONSE;
    if (this.#state === "resetting") return OP.RST;
    if (this.#state !== "open") return undefined;
    if (this.#write && this.#credit > 0) return OP.RW;
    if (this.#hostShutdown !== this.#shutdownTold) return OP.SHUTDOWN;
    // Linux has no more bytes out than its own buffer holds, and never asks for credit.
    const window = Math.min(ROOM, this.#guestRoom);
    return this.#creditAsked || this.#untold > window / 4 ? OP.CREDIT_UPDATE : undefined;
  }

  /** Says yes to the guest's request. */
  accept(): void {
    if (this.#state === "requested") this.#state = "accepting";
    this.#owner.wake(this);
  }

  /** Takes the packet that `nextOp` stands for, with at most `space` bytes of data. */
  nextPacket(space: number): Outgoing {
    const op = this.nextOp!;
    const data = op === OP.RW ? this.#takeData(space) : undefined;
    if (op === OP.REQUEST) this.#state = "asked";
    if (op === OP.RESPONSE) this.#state = "open";
    if (op === OP.SHUTDOWN) this.#shutdownTold = this.#hostShutdown;
    if (op === OP.RST) this.#forget();
    this.#advertised = this.#forwarded;
    this.#creditAsked = false;
    const header = {
      ...bareHeader(this.#owner.cid, this.hostPort, this.guestPort, op),
      length: data?.length ?? 0,
      flags: op === OP.SHUTDOWN ? this.#hostShutdown : 0,
      room: ROOM,
      forwarded: this.#forwarded,
    };
    return { header, data };
  }

  /** `read` gives the packet's data, and is called only if there is room for it. */
  receive(header: Header, read: () => Uint8Array): void {
    const { op } = header;
    if (op === OP.RST) return this.lose(this.#resetError());
    if (this.#state === "resetting") return;
    const hasFinished = op === OP.RW && this.#guestShutdown & SHUTDOWN.SEND;
    // A guest that gives up on connecting may say so before it has seen the answer.
    const isInTurn = op === OP.SHUTDOWN ||
      this.#state === (op === OP.RESPONSE ? "asked" : "open") && !hasFinished;
    if (!isInTurn) {
      const state = hasFinished ? "shut down" : this.#state === "open" ? "open" : "not open";
      return this.#refuse("vsock-out-of-turn", `op ${op} came while the connection was ${state}`);
    }
    this.#noteCredit(header);
    if (op === OP.RESPONSE) {
      this.#state = "open";
      this.opened.resolve();
    } else if (op === OP.RW) this.#store(header.length, read);
    else if (op === OP.SHUTDOWN) this.#noteShutdown(header.flags);
    else if (op === OP.CREDIT_REQUEST) this.#creditAsked = true;
    this.#owner.wake(this);
  }

  /** The guest knows of it no more. What it sent can still be read, and then comes `error`. */
  lose(error: Error): void {
    this.#fail(error);
    this.#forget();
  }

  /** Ends it at once, and tells the guest. */
  reset(error: Error): void {
    if (this.#state === "new" || this.#state === "over") return this.lose(error);
    this.#fail(error);
    this.#state = "resetting";
    this.#owner.wake(this);
  }

  #resetError(): Error {
    return this.#state === "asked"
      ? new Deno.errors.ConnectionRefused(`nothing listens on the guest's port ${this.guestPort}`)
      : new Deno.errors.ConnectionReset("the guest has reset the connection");
  }

  #refuse(rule: Parameters<Report>[0], what: string): void {
    this.#owner.report(rule, `${what} (ports ${this.guestPort} > ${this.hostPort})`);
    this.reset(new Deno.errors.ConnectionReset(`the guest's driver broke the rule ${rule}`));
  }

  #fail(error: Error): void {
    this.#failure ??= error;
    this.opened.reject(error);
    this.#stopWriting(error);
    this.#feedReader();
  }

  #forget(): void {
    if (this.#state !== "over") this.#owner.forget(this);
    this.#state = "over";
    this.#closed.resolve();
  }

  #close(): void {
    this.#stopWriting(new Deno.errors.BadResource("the connection is closed"));
    if (!this.#readerDone) this.#reader.close();
    this.#stopReading();
    this.#shutDown(SHUTDOWN.BOTH);
  }

  #shutDown(ways: number): void {
    this.#hostShutdown |= ways;
    // Once both ends have said all that they have to say, the connection is over.
    if (this.#hostShutdown & this.#guestShutdown & SHUTDOWN.SEND) {
      this.#hostShutdown = SHUTDOWN.BOTH;
    }
    this.#owner.wake(this);
  }

  #noteShutdown(flags: number): void {
    this.#guestShutdown |= flags & SHUTDOWN.BOTH;
    const closed = (): Error => new Deno.errors.BrokenPipe("the guest has closed the connection");
    if (this.#guestShutdown === SHUTDOWN.BOTH) return this.reset(closed());
    if (this.#guestShutdown & SHUTDOWN.RECEIVE) this.#stopWriting(closed());
    this.#feedReader();
    this.#shutDown(0);
  }

  #noteCredit({ room, forwarded }: Header): void {
    this.#guestRoom = room;
    // Packets may pass each other inside the guest, so a count that has gone back is only old.
    if ((forwarded - this.#sent | 0) > 0) {
      const what = `fwd_cnt is ${forwarded}, and only ${this.#sent} bytes were sent`;
      this.#owner.report("vsock-bad-credit", what);
    } else if ((forwarded - this.#guestForwarded | 0) > 0) this.#guestForwarded = forwarded;
  }

  #store(length: number, read: () => Uint8Array): void {
    const credit = ROOM - this.#inbox.length - this.#untold;
    if (length > credit) {
      const what = `${length} bytes came with credit for ${credit}`;
      return this.#refuse("vsock-credit-exceeded", what);
    }
    this.#inbox.push(read());
    this.#feedReader();
  }

  #makeReadable(): ReadableStream<Uint8Array> {
    return new ReadableStream({
      start: (controller) => void (this.#reader = controller),
      pull: () => {
        this.#readerWaits = true;
        this.#feedReader();
      },
      cancel: () => {
        this.#stopReading();
        this.#shutDown(SHUTDOWN.RECEIVE);
      },
    }, { highWaterMark: 0 });
  }

  #stopReading(): void {
    this.#readerDone = true;
    this.#feedReader();
  }

  #feedReader(): void {
    if (this.#inbox.length > 0) {
      if (!this.#readerWaits && !this.#readerDone) return;
      const bytes = this.#inbox.take();
      this.#readerWaits = false;
      this.#forwarded = this.#forwarded + bytes.length >>> 0;
      if (!this.#readerDone) this.#reader.enqueue(bytes);
      this.#owner.wake(this);
    }
    if (this.#readerDone) return;
    if (this.#guestShutdown & SHUTDOWN.SEND) this.#reader.close();
    else if (this.#failure) this.#reader.error(this.#failure);
    else return;
    this.#readerDone = true;
  }

  #makeWritable(): WritableStream<Uint8Array> {
    return new WritableStream({
      start: ({ signal }) => {
        signal.onabort = () => this.reset(new Deno.errors.ConnectionAborted("writing was aborted"));
      },
      write: (bytes) => this.#startWrite(bytes),
      close: () => this.#shutDown(SHUTDOWN.SEND),
    });
  }

  #startWrite(bytes: Uint8Array): Promise<void> | undefined {
    if (!(bytes instanceof Uint8Array)) throw new TypeError("a connection takes Uint8Arrays");
    if (this.#writeError) throw this.#writeError;
    if (bytes.length === 0) return;
    this.#write = { rest: bytes, done: Promise.withResolvers() };
    this.#owner.wake(this);
    return this.#write.done.promise;
  }

  /** Only a write fails, so that closing the stream after the guest has closed is no error. */
  #stopWriting(error: Error): void {
    this.#writeError ??= error;
    this.#write?.done.reject(error);
    this.#write = undefined;
  }

  #takeData(space: number): Uint8Array {
    const write = this.#write!;
    const data = write.rest.subarray(0, Math.min(space, this.#credit, LARGEST_DATA));
    this.#sent = this.#sent + data.length >>> 0;
    write.rest = write.rest.subarray(data.length);
    if (write.rest.length === 0) {
      write.done.resolve();
      this.#write = undefined;
    }
    return data;
  }
}
