/** A network card's options, and their checks. */

import { InputError } from "../../runtime/errors.ts";
import type { Forward } from "../host/slirp.ts";
import { checkOptions, FLAG, NAME, type OptionType, wholeNumber } from "../options.ts";
import type { VirtioOptions } from "../virtio/definition.ts";
import { VIRTIO_OPTIONS } from "../virtio/device.ts";
import type { FrameHandler } from "./backends/handler.ts";
import { isMulticast, parseIpv4, parseMac } from "./ethernet.ts";

/** A network card's options. The card and all the back ends given here meet on one switch. */
export interface NetOptions extends VirtioOptions {
  /** Such as `52:54:00:12:34:56`; by default, a random one. */
  mac?: string;
  /** The largest IP packet, which the driver is told; by default it assumes 1500. */
  mtu?: number;
  /** Whether the link starts up; true by default. */
  link?: boolean;
  /** Whether to offer checksum and segmentation offload; true by default. */
  offloads?: boolean;
  /** A file to capture the card's frames in, for tcpdump or Wireshark. */
  pcap?: string | URL;
  /** Joins every card in this process that gives the same name. */
  switch?: string;
  /** Joins every card of this user, in any process, that gives the same name. */
  share?: string;
  /** Lets peers in, in QEMU's stream framing: the path of a Unix socket, or `HOST:PORT`. */
  listen?: string;
  /** Connects to a peer that listens, such as QEMU or passt. */
  connect?: string;
  /** A tap device: its name, or true for a new one. */
  tap?: string | boolean;
  /** The address of the host's end of the tap device, such as `192.168.19.1/24`. */
  hostAddress?: string;
  /** A bridge of the host to put the tap device in. */
  bridge?: string;
  /** User-mode NAT, with DHCP. The guest is 10.0.2.15, and reaches the host at 10.0.2.2. */
  nat?: boolean;
  /** The NAT's port forwards, each `[tcp:|udp:][HOST_ADDRESS:]HOST_PORT:GUEST_PORT`. */
  forward?: string | readonly string[];
  /** A NAT that lets the guest reach nothing; forwards still lead in. */
  restrict?: boolean;
  /** The script's own end of the cable. */
  handler?: FrameHandler;
}

const SMALLEST_MTU = 68;
const LARGEST_MTU = 0xffff;

function text(wanted: string, accepts: (text: string) => unknown): OptionType {
  return { wanted, accepts: (value) => typeof value === "string" && !!accepts(value) };
}

export const MAC_OPTION: OptionType = text(
  "a unicast address such as 52:54:00:12:34:56",
  (mac) => parseMac(mac) && !isMulticast(parseMac(mac)!),
);
const INTERFACE = text(
  "the name of a network interface, of up to 15 characters",
  (name) => /^[\w.%-]{1,15}$/.test(name),
);
const ADDRESS = text("the path of a Unix socket, or HOST:PORT", (address) => address);
const FORWARD = text("", parseForward);

const OPTIONS: Record<keyof NetOptions, OptionType> = {
  mac: MAC_OPTION,
  mtu: wholeNumber(SMALLEST_MTU, LARGEST_MTU),
  link: FLAG,
  offloads: FLAG,
  pcap: {
    wanted: "the path of a file to write",
    accepts: (path) => path instanceof URL || ADDRESS.accepts(path),
  },
  switch: NAME,
  share: text("a name, or the path of a Unix socket", (name) => /^\P{C}+$/u.test(name)),
  listen: ADDRESS,
  connect: ADDRESS,
  tap: {
    wanted: `true, or ${INTERFACE.wanted}`,
    accepts: (tap) => tap === "" || FLAG.accepts(tap) || INTERFACE.accepts(tap),
  },
  hostAddress: text("an address such as 192.168.19.1 or 192.168.19.1/24", parseHostAddress),
  bridge: INTERFACE,
  nat: FLAG,
  forward: {
    wanted: "one or more of [tcp:|udp:][HOST_ADDRESS:]HOST_PORT:GUEST_PORT, such as 8022:22",
    accepts: (rules) => [rules].flat().every(FORWARD.accepts),
  },
  restrict: FLAG,
  handler: { wanted: "a function", accepts: (handler) => typeof handler === "function" },
  ...VIRTIO_OPTIONS,
};

export function checkNetOptions(options: NetOptions): void {
  checkOptions("net", options, OPTIONS);
  const refuse = (first: string, second: string): never => {
    throw new InputError(`net cannot have both ${first} and ${second}`);
  };
  const { tap, hostAddress, bridge, nat, forward, restrict } = options;
  if (hostAddress && bridge) refuse("a hostAddress", "a bridge; give the bridge the address");
  if (tap === false && (hostAddress || bridge)) refuse("tap off", "a hostAddress or a bridge");
  if (nat === false && (forward?.length || restrict)) refuse("nat off", "forward or restrict");
}

export function parseHostAddress(
  text: string,
): { address: Uint8Array; prefix?: number } | undefined {
  const [, ip = "", prefix] = /^([^/]*)(?:\/([1-9]|[12]\d|3[0-2]))?$/.exec(text) ?? [];
  const address = parseIpv4(ip);
  return address && { address, prefix: prefix ? Number(prefix) : undefined };
}

/** Unless it says otherwise, a forward is open to this host alone. */
export function parseForward(text: string): Forward | undefined {
  const [, protocol = "tcp", hostAddress = "127.0.0.1", ...ports] =
    /^(?:(tcp|udp):)?(?:([\d.]+):)?(\d+):(\d+)$/.exec(text) ?? [];
  const [hostPort, guestPort] = ports.map(Number);
  const isValid = parseIpv4(hostAddress) && hostPort <= 0xffff && guestPort > 0 &&
    guestPort <= 0xffff;
  if (!isValid) return undefined;
  return { protocol: protocol as Forward["protocol"], hostAddress, hostPort, guestPort };
}
