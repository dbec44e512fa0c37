/** A station at the other end of a stream socket. */

import { MIB } from "../../../runtime/size.ts";
import { ETHERNET_HEADER_SIZE } from "../ethernet.ts";
import type { Packet } from "../packet.ts";
import type { Cable, Station, Switch } from "../switch.ts";
import { FrameDecoder, FrameEncoder } from "./framing.ts";

/** Past the first, a card waits. Past the second, frames are dropped. */
const FULL_BYTES = MIB;
const MOST_BYTES = 8 * MIB;
/** How long a peer gets to take the last frames. */
const LINGER_MS = 1000;

export class StreamStation implements Station {
  /** Resolves when the connection is over. */
  readonly ended: Promise<void>;
  readonly #connection: Deno.Conn;
  readonly #cable: Cable;
  readonly #outgoing = new FrameEncoder();
  #writing: Promise<void> | undefined;
  #unblocked: (() => void) | undefined;
  /** Closing a connection does not end a write that the peer is holding up. */
  #abandonWrite: (() => void) | undefined;
  #isOpen = true;

  constructor(network: Switch, connection: Deno.Conn) {
    if (connection.localAddr.transport === "tcp") (connection as Deno.TcpConn).setNoDelay();
    this.#connection = connection;
    this.#cable = network.plug(this);
    // However a connection fails, it has simply ended.
    this.ended = this.#readAll().catch(() => {}).then(() => this.#end());
  }

  get isFull(): boolean {
    return this.#outgoing.length >= FULL_BYTES;
  }

  receive(packet: Packet): void {
    if (this.#outgoing.length >= MOST_BYTES) return;
    this.#outgoing.add(packet);
    this.#writing ??= this.#writeAll().catch(() => this.#end());
  }

  resume(): void {
    this.#unblocked?.();
  }

  async close(): Promise<void> {
    this.#cable.unplug();
    const timer = setTimeout(() => this.#end(), LINGER_MS);
    await this.#writing;
    clearTimeout(timer);
    this.#end();
    await this.ended;
  }

  #end(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    this.#cable.unplug();
    this.#connection.close();
    this.resume();
    this.#abandonWrite?.();
  }

  async #writeAll(): Promise<void> {
    // The rest of this slice's frames go in the same write.
    await undefined;
    while (this.#outgoing.length > 0) {
      const count = await new Promise<number>((resolve, reject) => {
        this.#abandonWrite = reject;
        this.#connection.write(this.#outgoing.peek()).then(resolve, reject);
      });
      this.#outgoing.sent(count);
      this.#cable.drained();
    }
    this.#writing = undefined;
  }

  async #readAll(): Promise<void> {
    const decoder = new FrameDecoder();
    const deliver = (frame: Uint8Array): void => {
      if (frame.length >= ETHERNET_HEADER_SIZE) this.#cable.send({ frame });
    };
    for (let count; (count = await this.#connection.read(decoder.room)) !== null;) {
      if (!decoder.decode(count, deliver)) return;
      while (this.#isOpen && this.#cable.isBlocked) {
        await new Promise<void>((resolve) => this.#unblocked = resolve);
      }
    }
  }
}
