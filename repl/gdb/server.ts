/** Lets gdb attach to a machine, over TCP on loopback. */

import { setImmediate } from "node:timers/promises";
import type { Vm } from "../../mod.ts";
import { listenFor } from "../loopback.ts";
import { bytesOf, frame, readPackets } from "./packets.ts";
import { type Monitor, Session } from "./session.ts";

const READ_SIZE = 16 * 1024;

export interface GdbOptions {
  /** 0 picks a free one. */
  readonly port: number;
  /** Serves gdb's `monitor`. */
  readonly monitor?: Monitor;
}

export interface GdbServer extends AsyncDisposable {
  readonly port: number;
  /** Resolves once no gdb is attached. One that is may want to look at a guest that has crashed. */
  detached(): Promise<void>;
}

/** Pauses the guest, and serves one gdb after another. The guest runs when gdb says so. */
export async function serveGdb(vm: Vm, { port, monitor }: GdbOptions): Promise<GdbServer> {
  const listener = listenFor("gdb", port, (address) => Deno.listen(address));
  await vm.pause();
  let client: Deno.TcpConn | undefined;
  let conversation = Promise.resolve();
  const serving = (async (): Promise<void> => {
    for await (client of listener) await (conversation = converse(vm, client, monitor));
  })();
  return {
    port: listener.addr.port,
    detached: () => conversation,
    async [Symbol.asyncDispose](): Promise<void> {
      listener[Symbol.dispose]();
      client?.[Symbol.dispose]();
      await serving;
    },
  };
}

/** Packets are answered in turn, while reading goes on so that an interrupt is seen. */
async function converse(vm: Vm, client: Deno.TcpConn, monitor: Monitor | undefined): Promise<void> {
  using _client = client;
  let writing = Promise.resolve();
  let answering = Promise.resolve();
  let lastPacket = "";
  let hasLeft = false;
  const write = (text: string): void => {
    // A connection that fails also ends the reading.
    writing = writing.then(() => writeAll(client, bytesOf(text))).catch(() => {});
  };
  const send = (packet: string): void => write(lastPacket = frame(packet));
  const session = new Session(vm, monitor, send);
  const interrupt = async (): Promise<void> => {
    // Let a packet that came just before get under way.
    await setImmediate();
    session.execution.interrupt();
  };
  for await (const incoming of readPackets(chunksOf(client))) {
    if (incoming.kind === "interrupt") await interrupt();
    else if (incoming.kind === "repeat") write(lastPacket);
    else if (session.acknowledges) write(incoming.kind === "packet" ? "+" : "-");
    if (incoming.kind !== "packet") continue;
    answering = answering.then(async () => {
      const answer = hasLeft ? undefined : await session.answer(incoming.text);
      if (answer !== undefined) send(answer);
    });
  }
  await interrupt();
  hasLeft = true;
  await answering;
  session[Symbol.dispose]();
  await writing;
}

async function* chunksOf(client: Deno.TcpConn): AsyncGenerator<Uint8Array> {
  const buffer = new Uint8Array(READ_SIZE);
  try {
    client.setNoDelay();
    for (let count; (count = await client.read(buffer)) !== null;) yield buffer.subarray(0, count);
  } catch {
    // However the connection ends, gdb is gone.
  }
}

async function writeAll(client: Deno.TcpConn, bytes: Uint8Array): Promise<void> {
  for (let done = 0; done < bytes.length;) done += await client.write(bytes.subarray(done));
}
