/** Plays the driver's part in the negotiation, which the front end has had with the real one. */

import { BASIC_FEATURES, NETWORK_DEVICE_ID } from "../../net/features.ts";
import type { VirtioCore } from "../../virtio/core.ts";
import { FEATURE, STATUS } from "../../virtio/protocol.ts";

const VERSION_1 = 1n << BigInt(FEATURE.VERSION_1);
const MAC = 1n << BigInt(BASIC_FEATURES.MAC);

/** A network card's front end keeps the configuration and the control queue to itself. */
export function isNetworkCard({ id }: VirtioCore): boolean {
  return id === NETWORK_DEVICE_ID;
}

export function offeredFeatures({ negotiation, server }: VirtioCore): bigint {
  return negotiation.features.entries()
    .filter(([name, bit]) => bit < 64 && !server.maskedFeatures.includes(name))
    .reduce((bits, [, bit]) => bits | 1n << BigInt(bit), 0n);
}

/** Resets the device and takes it to DRIVER_OK. Returns false if it refuses the features. */
export function startDevice(core: VirtioCore, features: bigint): boolean {
  const accepted = usable(core, isNetworkCard(core) ? features | MAC : features);
  const isLegacy = !(accepted & VERSION_1);
  if (isLegacy && !core.hasLegacyForm) return false;
  const add = (bit: number): void => core.setStatus(core.readStatus() | bit);
  core.setStatus(0);
  if (isLegacy) core.useLegacyRules();
  add(STATUS.ACKNOWLEDGE);
  add(STATUS.DRIVER);
  for (const word of [0, 1]) {
    core.setDriverFeatures(word, Number(BigInt.asUintN(32, accepted >> BigInt(32 * word))));
  }
  if (!isLegacy) add(STATUS.FEATURES_OK);
  add(STATUS.DRIVER_OK);
  return core.state.isReady;
}

/** QEMU passes on features that it serves itself, and not always with those that they need. */
function usable(core: VirtioCore, features: bigint): bigint {
  let bits = features & offeredFeatures(core);
  const bitOf = (name: string): bigint => {
    const bit = core.negotiation.features.get(name);
    return bit === undefined ? 0n : 1n << BigInt(bit);
  };
  for (const [name, needs] of Object.entries(core.behavior.featureNeeds ?? {})) {
    if (!needs.some((need) => bits & bitOf(need))) bits &= ~bitOf(name);
  }
  return bits;
}
