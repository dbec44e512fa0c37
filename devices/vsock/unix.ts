/**
 * Lets other programs use the device, by Firecracker's convention. They connect to `path` and say
 * `CONNECT 52\n` to reach the guest's port 52, and the guest's port 52 leads to `path_52`.
 */

import { acceptAll, listenUnix } from "../host/listen.ts";
import type { VsockConnection } from "./connection.ts";
import type { Sockets } from "./sockets.ts";

const LONGEST_GREETING = "CONNECT 4294967295\r\n".length;
const CHUNK_SIZE = 64 * 1024;
const NEWLINE = 0x0a;
/** How long a peer gets to take the last bytes of a guest that has stopped. */
const LINGER_MS = 1000;

/** Returns the function that closes it all. */
export async function bridgeToUnix(sockets: Sockets, path: string): Promise<() => Promise<void>> {
  const listener = await listenUnix(path);
  const peers = new Map<Deno.Conn, Promise<unknown>>();
  const hangUp = (peer: Deno.Conn): unknown => peers.delete(peer) && peer.close();
  const serve = (peer: Deno.Conn, work: Promise<unknown>): void => {
    // However a connection fails, its peer just sees it end.
    peers.set(peer, work.catch(() => {}).then(() => hangUp(peer)));
  };
  const accepting = acceptAll(listener, (peer) => serve(peer, greet(peer, sockets)));
  sockets.fallback = async (port) => {
    const peer = await Deno.connect({ transport: "unix", path: `${path}_${port}` });
    return (connection) => serve(peer, join(peer, connection));
  };
  return async () => {
    listener.close();
    await accepting;
    await new Promise((resolve) => {
      const timer = setTimeout(resolve, LINGER_MS);
      Promise.all(peers.values()).then(() => resolve(clearTimeout(timer)));
    });
    for (const peer of peers.keys()) hangUp(peer);
  };
}

async function greet(peer: Deno.Conn, sockets: Sockets): Promise<void> {
  // What follows the line is the guest's, so it is read a byte at a time.
  const line = new Uint8Array(LONGEST_GREETING);
  for (let length = 0; length < line.length && line[length - 1] !== NEWLINE; length++) {
    if (!await peer.read(line.subarray(length, length + 1))) return;
  }
  const port = /^CONNECT (\d+)\r?\n/i.exec(new TextDecoder().decode(line))?.[1];
  if (port === undefined) return;
  using connection = await sockets.connect(Number(port));
  await peer.write(new TextEncoder().encode(`OK ${connection.hostPort}\n`));
  await join(peer, connection);
}

/** Copies both ways, and passes the end of each on by itself. */
async function join(peer: Deno.Conn, connection: VsockConnection): Promise<void> {
  using _ = connection;
  const toGuest = async (): Promise<void> => {
    const writer = connection.writable.getWriter();
    const buffer = new Uint8Array(CHUNK_SIZE);
    for (let count; (count = await peer.read(buffer)) !== null;) {
      await writer.write(buffer.subarray(0, count));
    }
    await writer.close();
  };
  // What the guest has said is delivered even if it listens no more.
  const sending = toGuest().catch(() => {});
  for await (const bytes of connection.readable) {
    for (let sent = 0; sent < bytes.length;) sent += await peer.write(bytes.subarray(sent));
  }
  await peer.closeWrite();
  await Promise.race([sending, connection.closed]);
}
