/** Frames over a stream socket, as QEMU sends them: each after its length, in 32 big-endian bits. */

import { concat } from "../../../runtime/bytes.ts";
import { MIB } from "../../../runtime/size.ts";
import { ETHERNET_HEADER_SIZE, LARGEST_FRAME, read32, write32 } from "../ethernet.ts";
import { wireFrames } from "../offload.ts";
import type { Packet } from "../packet.ts";
import type { Cable, Station, Switch } from "../switch.ts";

const LENGTH_SIZE = 4;
const READ_SIZE = 256 * 1024;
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
  #outgoing: Uint8Array[] = [];
  #unsent = 0;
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
    return this.#unsent >= FULL_BYTES;
  }

  receive(packet: Packet): void {
    if (this.#unsent >= MOST_BYTES) return;
    for (const frame of wireFrames(packet)) {
      this.#outgoing.push(frame);
      this.#unsent += LENGTH_SIZE + frame.length;
    }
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
      const bytes = encode(this.#outgoing.splice(0));
      for (let sent = 0; sent < bytes.length;) {
        sent += await new Promise<number>((resolve, reject) => {
          this.#abandonWrite = reject;
          this.#connection.write(bytes.subarray(sent)).then(resolve, reject);
        });
      }
      this.#unsent -= bytes.length;
      this.#cable.drained();
    }
    this.#writing = undefined;
  }

  async #readAll(): Promise<void> {
    const buffer = new Uint8Array(READ_SIZE);
    let bytes: Uint8Array = new Uint8Array(0);
    for (let count; (count = await this.#connection.read(buffer)) !== null;) {
      bytes = concat([bytes, buffer.subarray(0, count)]);
      while (bytes.length >= LENGTH_SIZE) {
        const length = read32(bytes, 0);
        // The peer speaks something else, and there is no finding the next frame.
        if (length > LARGEST_FRAME) return;
        if (bytes.length < LENGTH_SIZE + length) break;
        const frame = bytes.slice(LENGTH_SIZE, LENGTH_SIZE + length);
        if (length >= ETHERNET_HEADER_SIZE) this.#cable.send({ frame });
        bytes = bytes.subarray(LENGTH_SIZE + length);
      }
      while (this.#isOpen && this.#cable.isBlocked) {
        await new Promise<void>((resolve) => this.#unblocked = resolve);
      }
    }
  }
}

function encode(frames: readonly Uint8Array[]): Uint8Array {
  const bytes = new Uint8Array(frames.reduce((sum, { length }) => sum + LENGTH_SIZE + length, 0));
  let at = 0;
  for (const frame of frames) {
    write32(bytes, at, frame.length);
    bytes.set(frame, at + LENGTH_SIZE);
    at += LENGTH_SIZE + frame.length;
  }
  return bytes;
}
