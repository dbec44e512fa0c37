/** A port of the host on which the guest's connections wait to be accepted. */

import type { Machine, WaitOptions } from "../../runtime/machine.ts";
import type { VsockConnection } from "./connection.ts";

const BACKLOG = 128;

/** A port that programs in the guest can connect to. Iterating it accepts until it is closed. */
export interface VsockListener extends AsyncIterable<VsockConnection>, Disposable {
  readonly port: number;
  accept(options?: WaitOptions): Promise<VsockConnection>;
  /** Leaves the connections that were accepted open. */
  close(): void;
}

export class Listener implements VsockListener {
  readonly #vm: Machine;
  readonly #onClose: () => void;
  readonly #waiting: VsockConnection[] = [];
  #change = Promise.withResolvers<void>();
  #isClosed = false;

  constructor(vm: Machine, readonly port: number, onClose: () => void) {
    this.#vm = vm;
    this.#onClose = onClose;
  }

  get isFull(): boolean {
    return this.#waiting.length >= BACKLOG;
  }

  offer(connection: VsockConnection): void {
    this.#waiting.push(connection);
    this.#changed();
  }

  async accept(options?: WaitOptions): Promise<VsockConnection> {
    while (this.#waiting.length === 0) {
      if (this.#isClosed) throw new Deno.errors.BadResource("the listener is closed");
      const what = `a connection to vsock port ${this.port}`;
      await this.#vm.until(this.#change.promise, what, options);
    }
    return this.#waiting.shift()!;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<VsockConnection> {
    while (true) {
      if (this.#waiting.length > 0) yield this.#waiting.shift()!;
      else if (this.#isClosed) return;
      else await this.#change.promise;
    }
  }

  close(): void {
    this.stop();
    for (const connection of this.#waiting.splice(0)) connection.close();
  }

  /** Takes no more connections. Those that wait can still be accepted. */
  stop(): void {
    if (!this.#isClosed) this.#onClose();
    this.#isClosed = true;
    this.#changed();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #changed(): void {
    this.#change.resolve();
    this.#change = Promise.withResolvers();
  }
}
