/** A frame in a few words, much as tcpdump would put it. */

import { hex } from "../../runtime/format.ts";
import type { ChainReader, VirtioContext } from "../virtio/definition.ts";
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
import { TRANSMIT } from "./features.ts";
import { GSO, HEADER, HEADER_FLAG, headerField } from "./packet.ts";
import { headerSize } from "./transmit.ts";

/** Enough of a frame for its headers. */
const SUMMARY_SIZE = 256;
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

/** A chain of the receive queue or of the transmit queue. */
export function summarizeChain(
  device: VirtioContext,
  chain: ChainReader,
  answer?: Uint8Array,
): string {
  const isSent = chain.queue === TRANSMIT;
  const bytes = isSent ? chain.read(SUMMARY_SIZE) : answer;
  if (!bytes?.length) return isSent ? "empty" : `room for ${chain.writableLength} bytes`;
  if (!isSent && !startsPacket(device, bytes)) return "more of a frame";
  const size = headerField(bytes, HEADER.GSO_SIZE);
  const segments = bytes[HEADER.GSO_TYPE] ? ` in segments of ${size}` : "";
  return summarizeFrame(bytes.subarray(headerSize(device))) + segments;
}

/** Of merged buffers only the first has a header, which data is unlikely to look like. */
function startsPacket(device: VirtioContext, bytes: Uint8Array): boolean {
  if (!device.hasFeature("MRG_RXBUF")) return true;
  const count = headerField(bytes, HEADER.NUM_BUFFERS);
  return bytes[HEADER.FLAGS] <= HEADER_FLAG.DATA_VALID && count >= 1 && count <= device.queueSize &&
    [GSO.NONE, GSO.TCPV4, GSO.TCPV6].includes(bytes[HEADER.GSO_TYPE] & ~GSO.ECN);
}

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
