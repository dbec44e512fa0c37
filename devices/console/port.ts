/** A port as a script holds it, and the host's end that its options ask for. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import type { Line } from "./line.ts";
import { checkSize } from "./options.ts";
import { Plumbing } from "./plumbing.ts";
import { StreamEnd } from "./stream-end.ts";
import type { Port, PortOptions } from "./types.ts";

export class HostPort implements Port {
  readonly id: number;
  readonly name: string | undefined;
  readonly #line: Line;
  readonly #unplug: () => void;
  readonly #listeners = { open: new Set<() => void>(), close: new Set<() => void>() };
  #streams: StreamEnd | undefined;
  #plumbing: Plumbing | undefined;
  #disposed: Promise<void> | undefined;

  constructor(line: Line, unplug: () => void) {
    this.id = line.id;
    this.name = line.name;
    this.#line = line;
    this.#unplug = unplug;
  }

  /** The port has its end at once; files and sockets are open when this resolves. */
  async connect(vm: Machine, options: PortOptions): Promise<void> {
    const line = this.#line;
    if (options.connect) return void (line.end = options.connect(line, vm));
    line.end = this.#streams = new StreamEnd(line, line.isConsole);
    this.#plumbing = new Plumbing(this.#streams, line);
    await this.#plumbing.open(options);
  }

  get isOpen(): boolean {
    return this.#line.guestOpen;
  }

  get hasStreams(): boolean {
    return this.#streams !== undefined;
  }

  get readable(): ReadableStream<Uint8Array> {
    return this.#streamEnd().readable;
  }

  get writable(): WritableStream<Uint8Array> {
    return this.#streamEnd().writable;
  }

  on(event: "open" | "close", listener: () => void): Disposable {
    if (event !== "open" && event !== "close") {
      throw new InputError(`a port has no event ${JSON.stringify(event)}; it has open and close`);
    }
    this.#listeners[event].add(listener);
    return { [Symbol.dispose]: () => void this.#listeners[event].delete(listener) };
  }

  resize(columns: number, rows: number): void {
    if (!this.#line.isConsole) {
      throw new InputError(`port ${this.id} is no terminal, and has no size`);
    }
    checkSize(columns, rows);
    this.#line.resize(columns, rows);
  }

  remove(): Promise<void> {
    if (!this.#disposed) this.#unplug();
    return this.dispose();
  }

  guestOpened(open: boolean): void {
    this.#line.end?.opened?.(open);
    for (const listener of [...this.#listeners[open ? "open" : "close"]]) listener();
  }

  dispose(): Promise<void> {
    return this.#disposed ??= Promise.resolve(
      this.#plumbing?.close() ?? this.#line.end?.dispose?.(),
    );
  }

  toJSON(): object {
    const { id, name, isConsole, guestOpen, hostOpen, pending } = this.#line;
    const lastHostError = this.#plumbing?.lastHostError;
    return { id, name, console: isConsole, isOpen: guestOpen, hostOpen, pending, lastHostError };
  }

  [Symbol.for("Deno.customInspect")](inspect: typeof Deno.inspect, options: object): string {
    return `Port ${inspect(this.toJSON(), options)}`;
  }

  #streamEnd(): StreamEnd {
    if (this.#streams) return this.#streams;
    throw new InputError(`port ${this.id} was made with connect, and has no streams`);
  }
}
