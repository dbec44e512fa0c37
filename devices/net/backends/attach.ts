/** Attaches the back ends that a card's options ask for. Each is loaded only if it is wanted. */

import { STANDARD_MTU } from "../ethernet.ts";
import { type NetOptions, parseForward, parseHostAddress } from "../options.ts";
import type { Switch } from "../switch.ts";
import type { Backend } from "./backend.ts";
import { attachHandler } from "./handler.ts";

/** Yields them one by one, so that the caller can close the first if a later one fails. */
export async function* attachBackends(
  network: Switch,
  options: NetOptions,
  fail: (error: unknown) => void,
): AsyncGenerator<Backend> {
  const { handler, listen, connect, share, tap, hostAddress, bridge, forward = [], mtu } = options;
  if (handler) yield attachHandler(network, handler, fail);
  if (listen) yield (await import("./socket.ts")).listenOn(network, listen);
  if (connect) yield (await import("./socket.ts")).connectTo(network, connect);
  if (share) yield (await import("./socket.ts")).shareName(network, share);
  if (tap || tap === "" || hostAddress || bridge) {
    yield (await import("./tap.ts")).attachTap(network, {
      name: typeof tap === "string" && tap || undefined,
      offloads: options.offloads ?? true,
      mtu,
      bridge,
      ...(hostAddress && parseHostAddress(hostAddress)),
    });
  }
  const forwards = [forward].flat().map((rule) => parseForward(rule)!);
  if (options.nat || options.restrict || forwards.length > 0) {
    const setup = { restrict: !!options.restrict, mtu: mtu ?? STANDARD_MTU, forwards };
    yield (await import("./nat.ts")).attachNat(network, setup);
  }
}
