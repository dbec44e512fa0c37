/** What the driver has set through the control queue, and which frames that lets in. */

import { BROADCAST, isMulticast, readMac, vlanOf } from "./ethernet.ts";

export const RECEIVE_MODES = [
  "promiscuous",
  "all-multicast",
  "all-unicast",
  "no-multicast",
  "no-unicast",
  "no-broadcast",
] as const;

/** Plain data. */
export interface Settings {
  mac: number;
  modes: Partial<Record<typeof RECEIVE_MODES[number], boolean>>;
  /** Further addresses to accept. A table too long to keep is `all`. */
  table: number[] | "all";
  vlans: number[];
  /** The bits of the guest's offloads that it has turned off. */
  offloadsOff: number;
  /** The driver has been asked to tell its peers where it is. */
  announce: boolean;
}

/** A driver that never sets a mode gets every frame. */
export function initialSettings(mac: number): Settings {
  const modes = { promiscuous: true };
  return { mac, modes, table: [], vlans: [], offloadsOff: 0, announce: false };
}

export function accepts(settings: Settings, frame: Uint8Array, filtersVlans: boolean): boolean {
  const { mac, modes, table, vlans } = settings;
  if (modes.promiscuous) return true;
  const vlan = vlanOf(frame);
  if (filtersVlans && vlan !== undefined && !vlans.includes(vlan)) return false;
  const target = readMac(frame);
  if (target === BROADCAST) return !modes["no-broadcast"];
  const kind = isMulticast(target) ? "multicast" : "unicast";
  if (modes[`no-${kind}`]) return false;
  return target === mac || modes[`all-${kind}`] || table === "all" || table.includes(target);
}
