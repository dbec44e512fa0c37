/** Joins a port's streams to files, to a script's streams, or to a Unix socket. */

import { InputError } from "../../runtime/errors.ts";
import { listenUnix } from "../host/listen.ts";
import { reasonOf } from "../paths.ts";
import type { StreamEnd } from "./stream-end.ts";
import type { PortLink, PortOptions } from "./types.ts";

const READ_SIZE = 0x1_0000;

/** What a port holds on the host. */
export class Plumbing {
  /** Why a file or stream gave up, if one has. */
  lastHostError: string | undefined;
  readonly #stop = new AbortController();
  #written: Promise<void> | undefined;
  /** A socket's file goes only when this has given up. */
  #accepting: Promise<Deno.Conn> | undefined;

  constructor(private readonly end: StreamEnd, private readonly link: PortLink) {}

  async open({ input, output, socket, console }: PortOptions): Promise<void> {
    if (socket !== undefined) {
      const listener = await listenUnix(socket);
      this.#atStop(() => listener.close());
      this.#serve(listener, console ?? false);
    }
    if (output) {
      const isFile = !(output instanceof WritableStream);
      const options = { append: true, create: true };
      const sink = isFile ? (await openFile("output", output, options)).writable : output;
      const written = this.#watch(this.end.readable.pipeTo(sink, { preventCancel: true }));
      // A script's own stream may never take the rest.
      if (isFile) this.#written = written;
    }
    if (input) {
      const isFile = !(input instanceof ReadableStream);
      const source = isFile ? (await openFile("input", input, { read: true })).readable : input;
      this.end.reopens = output !== undefined;
      this.#watch(source.pipeTo(this.end.writable, { signal: this.#stop.signal }));
    }
  }

  /** Resolves once an output file has all that the guest wrote. */
  async close(): Promise<void> {
    this.#stop.abort();
    this.end.dispose();
    await Promise.allSettled([this.#written, this.#accepting]);
  }

  #atStop(action: () => void): void {
    this.#stop.signal.addEventListener("abort", action);
  }

  #watch(work: Promise<unknown>): Promise<void> {
    return work.then(() => {}, (error) => {
      if (!this.#stop.signal.aborted) this.lastHostError = String(error);
    });
  }

  /** The port is open while a client is connected. The next client waits its turn. */
  #serve(listener: Deno.Listener, isConsole: boolean): void {
    let client: Deno.Conn | undefined;
    let arrival = Promise.withResolvers<void>();
    this.link.setOpen(false);
    this.#atStop(() => arrival.resolve());

    const fromClients = async (): Promise<void> => {
      while (true) {
        using connection = await (this.#accepting = listener.accept());
        client = connection;
        arrival.resolve();
        arrival = Promise.withResolvers();
        this.link.setOpen(true);
        await this.#readFrom(connection);
        await this.end.sent();
        this.link.setOpen(false);
        client = undefined;
      }
    };
    const toClients = async (): Promise<void> => {
      for await (let bytes of this.end.readable) {
        while (bytes.length > 0) {
          const count = await client?.write(bytes).catch(() => undefined);
          if (count !== undefined) bytes = bytes.subarray(count);
          else if (isConsole || this.#stop.signal.aborted) break;
          else await arrival.promise;
        }
      }
    };
    this.#watch(toClients()).then(() => client?.[Symbol.dispose]());
    this.#watch(fromClients());
  }

  /** Until the client hangs up. After a stop, what it sends is dropped while it reads the rest. */
  async #readFrom(connection: Deno.Conn): Promise<void> {
    const buffer = new Uint8Array(READ_SIZE);
    while (true) {
      const count = await connection.read(buffer).catch(() => null);
      if (count === null) return;
      await this.end.write(buffer.subarray(0, count)).catch(() => {});
    }
  }
}

async function openFile(
  role: string,
  path: string | URL,
  options: Deno.OpenOptions,
): Promise<Deno.FsFile> {
  const problem = (reason: string): InputError =>
    new InputError(`the port's ${role} ${JSON.stringify(path)} cannot be opened: ${reason}`);
  const file = await Deno.open(path, options).catch((error) => {
    throw problem(reasonOf(error));
  });
  if (!file.statSync().isDirectory) return file;
  file.close();
  throw problem("it is a folder");
}
