/** Listening for a debugger or a browser, on this host only. */

import { InputError } from "../mod.ts";
import { systemReason } from "./text.ts";

export const LOOPBACK = "127.0.0.1";
const LAST_PORT = 0xffff;

/** Calls `listen` with the address. `whom` names the other end, for when the port cannot be had. */
export function listenFor<Listener>(
  whom: string,
  port: number,
  listen: (address: { hostname: string; port: number }) => Listener,
): Listener {
  if (!Number.isInteger(port) || port < 0 || port > LAST_PORT) {
    throw new InputError(`${port} is no port for ${whom}; give one from 0 to ${LAST_PORT}`);
  }
  try {
    return listen({ hostname: LOOPBACK, port });
  } catch (error) {
    throw new InputError(`cannot listen for ${whom} on port ${port}: ${systemReason(error)}`);
  }
}
