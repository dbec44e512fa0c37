/** Unix sockets that only their owner can connect to. */

import { dirname, join } from "node:path";
import { InputError } from "../../runtime/errors.ts";
import type { OptionType } from "../options.ts";

/** The room in `struct sockaddr_un`, less the final zero. */
const LONGEST_PATH = 107;
export const OWNER_ONLY = 0o600;

export const SOCKET_PATH: OptionType = {
  wanted: "the path of a Unix socket",
  accepts: (path) => typeof path === "string" && path !== "",
};

export function checkSocketPath(path: string): void {
  const { length } = new TextEncoder().encode(path);
  if (length > 0 && length <= LONGEST_PATH && !path.includes("\0")) return;
  throw new InputError(
    `the socket path ${JSON.stringify(path)} has ${length} bytes; it can have 1 to ${LONGEST_PATH}`,
  );
}

/** Removes a socket that a dead process left behind, and refuses whatever else is in the way. */
export async function clearSocketPath(path: string): Promise<void> {
  checkSocketPath(path);
  const refuse = (why: string): InputError =>
    new InputError(`cannot listen on ${JSON.stringify(path)}: ${why}`);
  const found = await Deno.lstat(path).catch((error) => {
    if (!(error instanceof Deno.errors.NotFound)) throw refuse(error.message);
  });
  if (!found) return;
  if (!found.isSocket) throw refuse("it exists, and is not a socket");
  const peer = await Deno.connect({ transport: "unix", path }).catch((error) => {
    if (!(error instanceof Deno.errors.ConnectionRefused)) throw refuse(error.message);
  });
  peer?.close();
  if (peer) throw refuse("something listens there already");
  await Deno.remove(path);
}

/** Closing the listener removes its file. */
export async function listenUnix(path: string): Promise<Deno.Listener> {
  await clearSocketPath(path);
  try {
    const listener = Deno.listen({ transport: "unix", path });
    Deno.chmodSync(path, OWNER_ONLY);
    return listener;
  } catch (cause) {
    const why = cause instanceof Deno.errors.NotFound
      ? `there is no folder ${JSON.stringify(dirname(path))}`
      : (cause as Error).message;
    throw new InputError(`cannot listen on ${JSON.stringify(path)}: ${why}`, { cause });
  }
}

/** A folder where this user's processes can meet, and nobody else's. */
export async function meetingFolder(): Promise<string> {
  const base = Deno.env.get("XDG_RUNTIME_DIR") || Deno.env.get("TMPDIR") || "/tmp";
  const folder = join(base, `ringside-${Deno.uid()}`);
  await Deno.mkdir(folder, { recursive: true, mode: 0o700 }).catch((cause) => {
    throw new InputError(`cannot make ${JSON.stringify(folder)}: ${cause.message}`, { cause });
  });
  const { isDirectory, uid, mode } = await Deno.lstat(folder);
  if (isDirectory && uid === Deno.uid() && (mode! & 0o077) === 0) return folder;
  throw new InputError(`${JSON.stringify(folder)} must be a folder that only you can use`);
}

/** Hands each connection to `serve`, until the listener is closed. */
export async function acceptAll(
  listener: Deno.Listener,
  serve: (connection: Deno.Conn) => void,
): Promise<void> {
  while (true) {
    try {
      serve(await listener.accept());
    } catch (error) {
      const { BadResource, Interrupted } = Deno.errors;
      if (error instanceof BadResource || error instanceof Interrupted) return;
      // A shortage of descriptors passes.
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
  }
}
