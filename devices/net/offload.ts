/** Does what a sender left to the card, for a receiver that cannot take it undone. */

import { Slab } from "../host/slab.ts";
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

/** Below this, making a view costs more than it saves. */
const SHORTEST_BY_WORDS = 128;
const BLOCK = 16;

const slab = new Slab();

/** The ones' complement sum of the 16-bit words from `start` to `end`, and of `sum`. */
export function onesSum(frame: Uint8Array, start: number, end: number, sum = 0): number {
  let at = start;
  if (end - start >= SHORTEST_BY_WORDS) {
    const length = (end - start) & -BLOCK;
    sum += sumOfBlocks(new DataView(frame.buffer, frame.byteOffset + start, length));
    at += length;
  }
  for (; at + 1 < end; at += 2) sum += frame[at] << 8 | frame[at + 1];
  if (at < end) sum += frame[at] << 8;
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum;
}

/** It adds in the host's byte order, which swaps the bytes of the sum and changes nothing else. */
function sumOfBlocks(view: DataView): number {
  // A frame is short enough for each half's sum to fit in 32 bits.
  let whole = 0;
  let high = 0;
  for (let at = 0, end = view.byteLength; at < end; at += BLOCK) {
    const first = view.getInt32(at, true);
    const second = view.getInt32(at + 4, true);
    const third = view.getInt32(at + 8, true);
    const fourth = view.getInt32(at + 12, true);
    whole = whole + first + second + third + fourth | 0;
    high = high + (first >>> 16) + (second >>> 16) + (third >>> 16) + (fourth >>> 16) | 0;
  }
  const low = whole - (high << 16) >>> 0;
  const sum = (low & 0xffff) + (low >>> 16) + (high & 0xffff) + (high >>> 16);
  return ((sum & 0xff) << 8) + (sum >> 8);
}

/** The sum of a pseudo-header: by default, of a TCP segment that reaches to the frame's end. */
export function pseudoSum(
  frame: Uint8Array,
  { version, network, transport }: Omit<TcpLayers, "payload">,
  protocol: number = PROTOCOL.TCP,
  length: number = frame.length - transport,
): number {
  const start = network + (version === 4 ? IPV4.SOURCE : IPV6.SOURCE);
  const addresses = version === 4 ? 8 : 32;
  return onesSum(frame, start, start + addresses, protocol + length);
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
  return checksum ? sealChecksum(frame.slice(), checksum) : frame;
}

function sealChecksum(frame: Uint8Array, checksum: Packet["checksum"]): Uint8Array {
  if (!checksum) return frame;
  const sum = onesSum(frame, checksum.start, frame.length) ^ 0xffff;
  // To UDP, zero would mean that there is no checksum.
  write16(frame, checksum.start + checksum.offset, sum || 0xffff);
  return frame;
}

/** The frames that a real card would put on the wire. `allocate` gives the room for each. */
export function wireFrames(
  packet: Packet,
  allocate: (length: number) => Uint8Array = (length) => slab.take(length),
): Uint8Array[] {
  const { frame, segments } = packet;
  if (!segments) {
    const copy = allocate(frame.length);
    copy.set(frame);
    return [sealChecksum(copy, packet.checksum)];
  }
  const layers = tcpLayersOf(frame);
  if (!layers) return [];
  const headers = frame.subarray(0, layers.payload);
  const size = Math.max(segments.size, SMALLEST_SEGMENT);
  const count = Math.max(1, Math.ceil((frame.length - headers.length) / size));
  const frames: Uint8Array[] = [];
  for (let index = 0; index < count; index++) {
    const start = headers.length + index * size;
    const data = frame.subarray(start, start + size);
    const segment = allocate(headers.length + data.length);
    segment.set(headers);
    segment.set(data, headers.length);
    adjustSegment(segment, layers, index, index * size, index === count - 1);
    frames.push(segment);
  }
  return frames;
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
