/** A frame in a few words, much as tcpdump would put it. */

import { hex } from "../../runtime/format.ts";
import {
  ETHER_TYPE,
  ETHERNET_HEADER_SIZE,
  formatMac,
  IPV4,
  IPV6,
  IPV6_HEADER_SIZE,
  layersOf,
  MAC_SIZE,
  PROTOCOL,
  read16,
  read32,
  readMac,
  TCP,
  TCP_FLAG,
  vlanOf,
} from "./ethernet.ts";

const ARP = { OPERATION: 6, SENDER_MAC: 8, SENDER_IP: 14, TARGET_IP: 24, SIZE: 28 };
const ARP_REQUEST = 1;
const ARP_REPLY = 2;
const UDP_HEADER_SIZE = 8;
const ECHO_SEQUENCE = 6;
const UDP_SERVICES: Record<number, string> = { 53: "DNS", 67: "DHCP", 123: "NTP", 547: "DHCPv6" };
const ICMP_TYPES: Record<number, string> = {
  0: "echo reply",
  3: "destination unreachable",
  5: "redirect",
  8: "echo request",
  11: "time exceeded",
};
const ICMPV6_TYPES: Record<number, string> = {
  1: "destination unreachable",
  128: "echo request",
  129: "echo reply",
  133: "router solicitation",
  134: "router advertisement",
  135: "neighbour solicitation",
  136: "neighbour advertisement",
  143: "multicast listener report",
};

/** The first bytes of the frame are enough. */
export function summarizeFrame(frame: Uint8Array): string {
  if (frame.length < ETHERNET_HEADER_SIZE) return `${frame.length} bytes, too few for a frame`;
  const vlan = vlanOf(frame);
  return `${vlan === undefined ? "" : `VLAN ${vlan}: `}${summarizeContent(frame)}`;
}

function summarizeContent(frame: Uint8Array): string {
  const { etherType, network, protocol, transport } = layersOf(frame);
  if (etherType === ETHER_TYPE.ARP) return summarizeArp(frame.subarray(network));
  if (etherType !== ETHER_TYPE.IPV4 && etherType !== ETHER_TYPE.IPV6) {
    const [to, from] = [0, MAC_SIZE].map((offset) => formatMac(readMac(frame, offset)));
    return `Ethernet type ${hex(etherType, 4)} ${from} > ${to}`;
  }
  const isV4 = etherType === ETHER_TYPE.IPV4;
  const [from, to] = [0, 1].map((index) =>
    isV4
      ? ipv4At(frame, network + IPV4.SOURCE + 4 * index)
      : ipv6At(frame, network + IPV6.SOURCE + 16 * index)
  );
  if (transport === undefined) return `IP fragment ${from} > ${to}`;
  const end = isV4
    ? network + read16(frame, network + IPV4.LENGTH)
    : network + IPV6_HEADER_SIZE + read16(frame, network + IPV6.LENGTH);
  const header = frame.subarray(transport);
  if (protocol === PROTOCOL.ICMP || protocol === PROTOCOL.ICMPV6) {
    const type = (isV4 ? ICMP_TYPES : ICMPV6_TYPES)[header[0]] ?? `type ${header[0]}`;
    const sequence = type.startsWith("echo") ? `, seq ${read16(header, ECHO_SEQUENCE)}` : "";
    return `${isV4 ? "ICMP" : "ICMPv6"} ${type} ${from} > ${to}${sequence}`;
  }
  const ports = [read16(header, 0), read16(header, 2)];
  const flow = [from, to].map((ip, index) => `${isV4 ? ip : `[${ip}]`}:${ports[index]}`).join(
    " > ",
  );
  const data = (headerSize: number): string => `${Math.max(0, end - transport - headerSize)} bytes`;
  if (protocol === PROTOCOL.UDP) {
    const service = UDP_SERVICES[ports[0]] ?? UDP_SERVICES[ports[1]];
    return `UDP ${flow}${service ? ` (${service})` : ""}, ${data(UDP_HEADER_SIZE)}`;
  }
  if (protocol !== PROTOCOL.TCP) return `IP protocol ${protocol} ${from} > ${to}`;
  const flags = Object.entries(TCP_FLAG).filter(([, bit]) => header[TCP.FLAGS] & bit);
  return `TCP ${flow} [${flags.map(([name]) => name).join(" ")}] ` +
    `seq ${read32(header, TCP.SEQUENCE)}, ${data((header[TCP.OFFSET] >> 4) * 4)}`;
}

function summarizeArp(arp: Uint8Array): string {
  if (arp.length < ARP.SIZE) return "ARP, cut short";
  const operation = read16(arp, ARP.OPERATION);
  const sender = ipv4At(arp, ARP.SENDER_IP);
  if (operation === ARP_REQUEST) return `ARP who-has ${ipv4At(arp, ARP.TARGET_IP)} tell ${sender}`;
  if (operation !== ARP_REPLY) return `ARP operation ${operation}`;
  return `ARP ${sender} is-at ${formatMac(readMac(arp, ARP.SENDER_MAC))}`;
}

function ipv4At(bytes: Uint8Array, offset: number): string {
  return bytes.subarray(offset, offset + 4).join(".");
}

function ipv6At(bytes: Uint8Array, offset: number): string {
  const groups = Array.from({ length: 8 }, (_, at) => read16(bytes, offset + 2 * at).toString(16));
  // A URL gives its host in the shortest form.
  return new URL(`x://[${groups.join(":")}]`).hostname.slice(1, -1);
}
