/** The three ways to meet other processes: listen, connect, or share a name. */

import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { InputError } from "../../../runtime/errors.ts";
import { acceptAll, checkSocketPath, listenUnix, meetingFolder } from "../../host/listen.ts";
import type { Switch } from "../switch.ts";
import type { Backend } from "./backend.ts";
import { StreamStation } from "./stream.ts";

const RETRY_MS = 100;
/** For this long, the process that has won a name may be about to listen. */
const ELECTION_MS = 10_000;

/** A way into the network that can be lost. */
interface Link {
  readonly ended?: Promise<void>;
  close(): void | Promise<void>;
}

/** `HOST:PORT` or `:PORT` is TCP, and anything else is the path of a Unix socket. */
function tcpAddress(address: string): { hostname: string; port: number } | undefined {
  const [, hostname, port] = /^\[?([^/]*?)\]?:(\d+)$/.exec(address) ?? [];
  if (port === undefined) return undefined;
  if (Number(port) > 0xffff) throw new InputError(`${address} has no valid port`);
  return { hostname: hostname || "127.0.0.1", port: Number(port) };
}

function failure(action: string, address: string, cause: unknown): InputError {
  if (cause instanceof InputError) return cause;
  const message = `cannot ${action} ${JSON.stringify(address)}: ${(cause as Error).message}`;
  return new InputError(message, { cause });
}

/** Each peer that connects joins the switch. */
export async function listenOn(network: Switch, address: string): Promise<Backend> {
  const tcp = tcpAddress(address);
  let listener: Deno.Listener;
  try {
    listener = tcp ? Deno.listen(tcp) : await listenUnix(address);
  } catch (error) {
    throw failure("listen on", address, error);
  }
  const peers = new Set<StreamStation>();
  const accepting = acceptAll(listener, (connection) => {
    const peer = new StreamStation(network, connection);
    peers.add(peer);
    peer.ended.then(() => peers.delete(peer));
  });
  const port = tcp && (listener.addr as Deno.NetAddr).port;
  return {
    facts: { address: tcp ? address.replace(/\d+$/, `${port}`) : address },
    async close(): Promise<void> {
      listener.close();
      await accepting;
      await Promise.all([...peers].map((peer) => peer.close()));
    },
  };
}

async function dial(network: Switch, address: string): Promise<Link> {
  try {
    const tcp = tcpAddress(address);
    if (tcp) return new StreamStation(network, await Deno.connect(tcp));
    checkSocketPath(address);
    return new StreamStation(network, await Deno.connect({ transport: "unix", path: address }));
  } catch (error) {
    throw failure("connect to", address, error);
  }
}

/** The peer must be there at first. If it goes, this tries until it is back. */
export async function connectTo(network: Switch, address: string): Promise<Backend> {
  return keepUp(await dial(network, address), () => dial(network, address));
}

/**
 * Whoever holds the name's lock listens, and the others connect. The kernel frees the lock however
 * its holder ends, and then another takes its place.
 */
export async function shareName(network: Switch, name: string): Promise<Backend> {
  const path = name.includes("/") ? name : join(await meetingFolder(), `net-${name}`);
  checkSocketPath(path);
  const options = { write: true, create: true, mode: 0o600 };
  const meet = async (): Promise<Link> => {
    const lock = await Deno.open(`${path}.lock`, options)
      .catch((error) => Promise.reject(failure("share", name, error)));
    try {
      for (const end = Date.now() + ELECTION_MS; !lock.tryLockSync(true); await sleep(RETRY_MS)) {
        const link = await dial(network, path)
          .catch((error) => Date.now() < end ? undefined : Promise.reject(error));
        if (link) return (lock.close(), link);
      }
      const hub = await listenOn(network, path);
      return { close: () => Promise.resolve(hub.close()).finally(() => lock.close()) };
    } catch (error) {
      lock.close();
      throw error;
    }
  };
  return keepUp(await meet(), meet);
}

/** Makes a link again each time that it ends. */
function keepUp(first: Link, remake: () => Promise<Link>): Backend {
  let link: Link | undefined = first;
  let trouble: string | undefined;
  let isClosed = false;
  const keeping = (async (): Promise<void> => {
    while (link?.ended) {
      await link.ended;
      link = undefined;
      trouble = "the peer has closed the socket";
      while (!isClosed && !link) {
        await sleep(RETRY_MS);
        if (!isClosed) link = await remake().catch((error) => void (trouble = error.message));
      }
      trouble = undefined;
      if (isClosed) return await link?.close();
    }
  })();
  return {
    get trouble(): string | undefined {
      return trouble;
    },
    async close(): Promise<void> {
      isClosed = true;
      await Promise.all([link?.close(), keeping]);
    },
  };
}
