/** Ethernet frames and the headers inside them, which are all big-endian. */

export const MAC_SIZE = 6;
export const ETHERNET_HEADER_SIZE = 14;
const VLAN_TAG_SIZE = 4;
export const STANDARD_MTU = 1500;
export const SHORTEST_IPV4_HEADER = 20;
export const IPV6_HEADER_SIZE = 40;
/** The largest IPv6 packet, behind two VLAN tags. */
export const LARGEST_FRAME = ETHERNET_HEADER_SIZE + 2 * VLAN_TAG_SIZE + IPV6_HEADER_SIZE + 0xffff;

export const ETHER_TYPE = { IPV4: 0x0800, ARP: 0x0806, VLAN: 0x8100, QINQ: 0x88a8, IPV6: 0x86dd };
export const PROTOCOL = { ICMP: 1, TCP: 6, UDP: 17, ICMPV6: 58 };
export const BROADCAST = 2 ** 48 - 1;
/** Locally administered, and the way that virtual machines' addresses usually start. */
export const MAC_PREFIX = 0x5254 * 2 ** 32;

/** Offsets in each header. */
export const IPV4 = { LENGTH: 2, ID: 4, FRAGMENT: 6, PROTOCOL: 9, CHECKSUM: 10, SOURCE: 12 };
export const IPV6 = { LENGTH: 4, NEXT: 6, SOURCE: 8 };
export const TCP = { SEQUENCE: 4, ACK: 8, OFFSET: 12, FLAGS: 13, CHECKSUM: 16, OPTIONS: 20 };
export const UDP = { CHECKSUM: 6 };
export const TCP_FLAG = { FIN: 1, SYN: 2, RST: 4, PSH: 8, ACK: 16, URG: 32, ECE: 64, CWR: 128 };

const FRAGMENT_OFFSET = 0x1fff;
/** Hop-by-hop, routing and destination options. */
const IPV6_EXTENSIONS = [0, 43, 60];

/** Bytes past the end read as zero, so a cut frame can be taken apart safely. */
export function read16(frame: Uint8Array, offset: number): number {
  return frame[offset] << 8 | frame[offset + 1];
}

export function read32(frame: Uint8Array, offset: number): number {
  return read16(frame, offset) * 0x10000 + read16(frame, offset + 2);
}

export function write16(frame: Uint8Array, offset: number, value: number): void {
  frame[offset] = value >>> 8;
  frame[offset + 1] = value;
}

export function write32(frame: Uint8Array, offset: number, value: number): void {
  write16(frame, offset, value >>> 16);
  write16(frame, offset + 2, value);
}

/** A MAC address is kept as a 48-bit number. */
export function readMac(bytes: Uint8Array, offset = 0): number {
  return read16(bytes, offset) * 2 ** 32 + read32(bytes, offset + 2);
}

export function macBytes(mac: number): Uint8Array {
  return Uint8Array.fromHex(mac.toString(16).padStart(2 * MAC_SIZE, "0"));
}

export function formatMac(mac: number): string {
  return macBytes(mac).toHex().replace(/..(?!$)/g, "$&:");
}

export function parseMac(text: string): number | undefined {
  if (!/^[\da-f]{2}([:-][\da-f]{2}){5}$/i.test(text)) return undefined;
  return parseInt(text.replace(/[:-]/g, ""), 16);
}

export function isMulticast(mac: number): boolean {
  return Math.floor(mac / 2 ** 40) % 2 === 1;
}

export function parseIpv4(text: string): Uint8Array | undefined {
  if (!/^\d{1,3}(\.\d{1,3}){3}$/.test(text)) return undefined;
  const parts = text.split(".").map(Number);
  return parts.every((part) => part <= 0xff) ? Uint8Array.from(parts) : undefined;
}

/** The number in the frame's outer VLAN tag, if it has one. */
export function vlanOf(frame: Uint8Array): number | undefined {
  if (read16(frame, 2 * MAC_SIZE) !== ETHER_TYPE.VLAN) return undefined;
  return read16(frame, ETHERNET_HEADER_SIZE) & 0xfff;
}

/** Where a frame's headers lie. */
export interface Layers {
  readonly etherType: number;
  readonly network: number;
  /** These two are there if the frame has a whole IP header, and is no later fragment. */
  readonly protocol?: number;
  readonly transport?: number;
}

export function layersOf(frame: Uint8Array): Layers {
  let network = ETHERNET_HEADER_SIZE;
  let etherType = read16(frame, network - 2);
  while (etherType === ETHER_TYPE.VLAN || etherType === ETHER_TYPE.QINQ) {
    network += VLAN_TAG_SIZE;
    etherType = read16(frame, network - 2);
  }
  let protocol: number | undefined;
  let transport = Infinity;
  if (etherType === ETHER_TYPE.IPV4) {
    const size = (frame[network] & 0xf) * 4;
    const isFirst = (read16(frame, network + IPV4.FRAGMENT) & FRAGMENT_OFFSET) === 0;
    if (size >= SHORTEST_IPV4_HEADER && isFirst) transport = network + size;
    protocol = frame[network + IPV4.PROTOCOL];
  } else if (etherType === ETHER_TYPE.IPV6) {
    protocol = frame[network + IPV6.NEXT];
    transport = network + IPV6_HEADER_SIZE;
    while (IPV6_EXTENSIONS.includes(protocol)) {
      protocol = frame[transport];
      transport += (frame[transport + 1] + 1) * 8;
    }
  }
  if (transport <= frame.length) return { etherType, network, protocol, transport };
  return { etherType, network };
}

/** The headers of a frame that holds a TCP segment. */
export interface TcpLayers {
  readonly version: 4 | 6;
  readonly network: number;
  readonly transport: number;
  readonly payload: number;
}

export function tcpLayersOf(frame: Uint8Array): TcpLayers | undefined {
  const { etherType, network, protocol, transport } = layersOf(frame);
  if (protocol !== PROTOCOL.TCP || transport === undefined) return undefined;
  const payload = transport + (frame[transport + TCP.OFFSET] >> 4) * 4;
  if (payload < transport + TCP.OPTIONS || payload > frame.length) return undefined;
  return { version: etherType === ETHER_TYPE.IPV4 ? 4 : 6, network, transport, payload };
}
