/** User-mode NAT: the guest's connections become the host's own, with no need for root. */

import { type Forward, Slirp } from "../../host/slirp.ts";
import { checksummed } from "../offload.ts";
import type { Switch } from "../switch.ts";
import type { Backend } from "./backend.ts";

export interface NatSetup {
  readonly restrict: boolean;
  readonly mtu: number;
  readonly forwards: readonly Forward[];
}

export async function attachNat(network: Switch, setup: NatSetup): Promise<Backend> {
  const slirp = new Slirp(
    setup.restrict,
    setup.mtu,
    (frame) => cable.send({ frame, verified: true }),
  );
  const cable = network.plug({ receive: (packet) => slirp.input(checksummed(packet)) });
  const close = (): Promise<void> => {
    cable.unplug();
    return slirp.close();
  };
  try {
    const forwards = setup.forwards.map((rule) => ({ ...rule, hostPort: slirp.forward(rule) }));
    return { facts: { forwards }, close };
  } catch (error) {
    await close();
    throw error;
  }
}
