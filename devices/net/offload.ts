/** Does what a sender left to the card, for a receiver that cannot take it undone. */

import {
  IPV4,
  IPV6,
  IPV6_HEADER_SIZE,
  PROTOCOL,
  read16,
  read32,
  TCP,
  TCP_FLAG,
  type TcpLayers,
  tcpLayersOf,
  write16,
  write32,
} from "./ethernet.ts";
import type { Packet } from "./packet.ts";

/** Linux never asks for less. A segment of a byte or two would make 64 KiB into megabytes. */
export const SMALLEST_SEGMENT = 8;

/** The ones' complement sum of the 16-bit words from `start` to `end`, and of `sum`. */
export function onesSum(frame: Uint8Array, start: number, end: number, sum = 0): number {
  const view = new DataView(frame.buffer, frame.byteOffset, frame.length);
  // A frame is short enough for each half's sum to stay a small integer.
  let [high, low, at] = [0, 0, start];
  for (; at + 4 <= end; at += 4) {
    const word = view.getInt32(at);
    high = high + (word >>> 16) | 0;
    low = low + (word & 0xffff) | 0;
  }
  sum += high + low;
  for (; at < end; at++) sum += (at - start) % 2 ? frame[at] : frame[at] << 8;
  return sum % 0xffff || (sum && 0xffff);
}

/** The sum of TCP's pseudo-header, for a segment that reaches to the end of the frame. */
export function pseudoSum(frame: Uint8Array, { version, network, transport }: TcpLayers): number {
  const start = network + (version === 4 ? IPV4.SOURCE : IPV6.SOURCE);
  const addresses = version === 4 ? 8 : 32;
  return onesSum(frame, start, start + addresses, PROTOCOL.TCP + frame.length - transport);
}

/** Makes the IP header fit the frame's length. */
export function sealIpHeader(frame: Uint8Array, { version, network, transport }: TcpLayers): void {
  const length = frame.length - network;
  if (version === 6) return write16(frame, network + IPV6.LENGTH, length - IPV6_HEADER_SIZE);
  write16(frame, network + IPV4.LENGTH, length);
  write16(frame, network + IPV4.CHECKSUM, 0);
  write16(frame, network + IPV4.CHECKSUM, ~onesSum(frame, network, transport));
}

/** The frame with its checksum in place, and still in one piece. */
export function checksummed({ frame, checksum }: Packet): Uint8Array {
  if (!checksum) return frame;
  const copy = frame.slice();
  const sum = onesSum(copy, checksum.start, copy.length) ^ 0xffff;
  // To UDP, zero would mean that there is no checksum.
  write16(copy, checksum.start + checksum.offset, sum || 0xffff);
  return copy;
}

/** The frames that a real card would put on the wire. */
export function wireFrames(packet: Packet): Uint8Array[] {
  if (!packet.segments) return [checksummed(packet)];
  const { frame, segments } = packet;
  const layers = tcpLayersOf(frame);
  if (!layers) return [];
  const size = Math.max(segments.size, SMALLEST_SEGMENT);
  const count = Math.max(1, Math.ceil((frame.length - layers.payload) / size));
  // One allocation for all is far cheaper than one each.
  const room = new Uint8Array(frame.length + (count - 1) * layers.payload);
  return Array.from({ length: count }, (_, index) => {
    const start = layers.payload + index * size;
    const data = frame.subarray(start, start + size);
    const place = index * (layers.payload + size);
    const segment = room.subarray(place, place + layers.payload + data.length);
    segment.set(frame.subarray(0, layers.payload));
    segment.set(data, layers.payload);
    adjustSegment(segment, layers, index, index * size, index === count - 1);
    return segment;
  });
}

function adjustSegment(
  segment: Uint8Array,
  layers: TcpLayers,
  index: number,
  offset: number,
  isLast: boolean,
): void {
  const { version, network, transport } = layers;
  if (version === 4) {
    write16(segment, network + IPV4.ID, read16(segment, network + IPV4.ID) + index);
  }
  sealIpHeader(segment, layers);
  write32(segment, transport + TCP.SEQUENCE, read32(segment, transport + TCP.SEQUENCE) + offset);
  if (index > 0) segment[transport + TCP.FLAGS] &= ~TCP_FLAG.CWR;
  if (!isLast) segment[transport + TCP.FLAGS] &= ~(TCP_FLAG.FIN | TCP_FLAG.PSH);
  write16(segment, transport + TCP.CHECKSUM, 0);
  const sum = onesSum(segment, transport, segment.length, pseudoSum(segment, layers));
  write16(segment, transport + TCP.CHECKSUM, ~sum);
}
