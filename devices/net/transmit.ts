/** Makes a packet of what the driver sends, and holds its header to the rules. */

import { hex } from "../../runtime/format.ts";
import type { Chain, VirtioContext } from "../virtio/definition.ts";
import { wrongFraming } from "../virtio/framing.ts";
import {
  ETHER_TYPE,
  ETHERNET_HEADER_SIZE,
  IPV4,
  IPV6,
  IPV6_HEADER_SIZE,
  LARGEST_FRAME,
  layersOf,
  PROTOCOL,
  read16,
  SHORTEST_IPV4_HEADER,
  TCP,
  TCP_FLAG,
  tcpLayersOf,
  UDP,
} from "./ethernet.ts";
import { pseudoSum, SMALLEST_SEGMENT } from "./offload.ts";
import {
  decodePacket,
  GSO,
  HEADER,
  HEADER_FLAG,
  HEADER_SIZE,
  headerField,
  type Packet,
  SHORT_HEADER_SIZE,
} from "./packet.ts";
import type { Report } from "./rules.ts";

const GSO_FEATURES: Record<number, string> = { [GSO.TCPV4]: "HOST_TSO4", [GSO.TCPV6]: "HOST_TSO6" };
const CHECKSUM_PLACES: Record<number, number | undefined> = {
  [PROTOCOL.TCP]: TCP.CHECKSUM,
  [PROTOCOL.UDP]: UDP.CHECKSUM,
};

export function headerSize(device: VirtioContext): number {
  return device.isLegacy && !device.hasFeature("MRG_RXBUF") ? SHORT_HEADER_SIZE : HEADER_SIZE;
}

/** Returns nothing if the packet cannot be sent. */
export function readPacket(
  chain: Chain,
  device: VirtioContext,
  mtu: number,
  report: Report,
): Packet | undefined {
  const size = headerSize(device);
  const length = chain.readableLength;
  if (length < size + ETHERNET_HEADER_SIZE) {
    return void report("net-short-packet", `${length} bytes do not hold the two headers`);
  }
  if (length > size + LARGEST_FRAME) {
    return void report("net-long-packet", `the packet has ${length} bytes`);
  }
  const wrong = wrongFraming(device, chain, ({ readable }) => readable[0] === size);
  if (wrong) report("net-legacy-framing", wrong);
  const bytes = chain.read();
  checkHeader(bytes, device, report);
  const { frame, checksum, segments } = decodePacket(bytes, size);
  if (checksum && checksum.start + checksum.offset + 2 > frame.length) {
    const place = `csum_start ${checksum.start} and csum_offset ${checksum.offset}`;
    return void report(
      "net-checksum-range",
      `${place} point past a frame of ${frame.length} bytes`,
    );
  }
  if (segments) {
    return checkSegments({ frame, checksum, segments }, bytes[HEADER.GSO_TYPE], device, report);
  }
  if (device.hasFeature("MTU") && frame.length - layersOf(frame).network > mtu) {
    return void report(
      "net-frame-over-mtu",
      `a frame has ${frame.length} bytes; the MTU is ${mtu}`,
    );
  }
  if (checksum) checkSeed(frame, checksum, report);
  return { frame, checksum };
}

/** In a tunnel, a fragment or a routed packet, the right sum is not plain from the outer header. */
function checkSeed(
  frame: Uint8Array,
  { start, offset }: NonNullable<Packet["checksum"]>,
  report: Report,
): void {
  const { etherType, network, protocol = 0, transport } = layersOf(frame);
  const version = etherType === ETHER_TYPE.IPV4 ? 4 : 6;
  const place = CHECKSUM_PLACES[protocol];
  const isPlain = start - network === (version === 4 ? SHORTEST_IPV4_HEADER : IPV6_HEADER_SIZE);
  if (place === undefined || start !== transport || !isPlain) return;
  if (offset !== place) {
    return report("net-checksum-seed", `csum_offset is ${offset}, and the checksum is at ${place}`);
  }
  const length = version === 4
    ? read16(frame, network + IPV4.LENGTH) - SHORTEST_IPV4_HEADER
    : read16(frame, network + IPV6.LENGTH);
  const seed = pseudoSum(frame, { version, network, transport }, protocol, Math.max(length, 0));
  const found = read16(frame, start + offset);
  if (found % 0xffff === seed % 0xffff) return;
  report("net-checksum-seed", `the checksum is ${hex(found)}; the pseudo-header's is ${hex(seed)}`);
}

function checkHeader(header: Uint8Array, device: VirtioContext, report: Report): void {
  const flags = header[HEADER.FLAGS];
  const hasChecksums = device.hasFeature("CSUM");
  if (flags & (hasChecksums ? HEADER_FLAG.DATA_VALID | HEADER_FLAG.RSC_INFO : 0xff)) {
    report("net-header-flags", `flags is ${hex(flags)}${hasChecksums ? "" : " without CSUM"}`);
  }
  // Linux leaves the field as it finds it unless buffers are merged.
  const buffers = headerField(header, HEADER.NUM_BUFFERS);
  if (buffers !== 0 && device.hasFeature("MRG_RXBUF")) {
    report("net-num-buffers", `num_buffers is ${buffers}`);
  }
}

function checkSegments(
  packet: Packet,
  type: number,
  device: VirtioContext,
  report: Report,
): Packet | undefined {
  const { frame, checksum } = packet;
  const segments = packet.segments!;
  const feature = GSO_FEATURES[type & ~GSO.ECN];
  if (!feature || !device.hasFeature(feature) || (segments.ecn && !device.hasFeature("HOST_ECN"))) {
    return void report("net-gso-not-negotiated", `gso_type is ${hex(type)}`);
  }
  const layers = tcpLayersOf(frame);
  const refuse = (what: string): undefined =>
    void report("net-gso-header", `gso_type is ${hex(type)}, but ${what}`);
  if (!checksum) return refuse("NEEDS_CSUM is clear");
  if (segments.size < SMALLEST_SEGMENT) return refuse(`gso_size is ${segments.size}`);
  if (layers?.version !== segments.version) return refuse("the frame holds no such segment");
  if (segments.headers < layers.payload) {
    report(
      "net-header-length",
      `hdr_len is ${segments.headers}; they have ${layers.payload} bytes`,
    );
  }
  const ecn = (frame[layers.transport + TCP.FLAGS] & TCP_FLAG.CWR) !== 0;
  if (ecn && !segments.ecn) {
    const rule = device.hasFeature("HOST_ECN") ? "net-gso-ecn" : "net-gso-cwr";
    report(rule, `the segment has CWR, and gso_type is ${hex(type)}`);
  }
  return { frame, checksum, segments: { ...segments, ecn, headers: layers.payload } };
}
