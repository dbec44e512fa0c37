/**
 * Joins TCP segments that follow one another into one large packet, as a card's receive offload
 * does. The guest pays far more for each packet than the host does.
 */

import { concat } from "../../runtime/bytes.ts";
import {
  IPV4,
  read16,
  read32,
  TCP,
  TCP_FLAG,
  type TcpLayers,
  tcpLayersOf,
  write16,
} from "./ethernet.ts";
import { onesSum, pseudoSum, sealIpHeader } from "./offload.ts";
import type { Packet } from "./packet.ts";

const LARGEST_IP_PACKET = 0xffff;
const MORE_FRAGMENTS = 0x2000;

/** Joins as many as it can, from the first on, and says how many that was. IPv4 only. */
export function coalesce(packets: readonly Packet[], first: number): [Packet, count: number] {
  const head = packets[first];
  const layers = first + 1 < packets.length ? tcpLayersOf(head.frame) : undefined;
  if (layers?.version !== 4 || !isPlainData(head, layers)) return [head, 1];
  const { network, transport, payload } = layers;
  const size = head.frame.length - payload;
  const parts = [head.frame];
  let length = head.frame.length;
  let flags = head.frame[transport + TCP.FLAGS];
  for (let index = first + 1; index < packets.length; index++) {
    const { frame } = packets[index];
    const added = frame.length - payload;
    const fits = added <= size && length + added - network <= LARGEST_IP_PACKET;
    if (!fits || !continues(head.frame, frame, layers, length - payload)) break;
    if (!isPlainData(packets[index], layers)) break;
    parts.push(frame.subarray(payload));
    length += added;
    flags |= frame[transport + TCP.FLAGS];
    if (added < size) break;
  }
  if (parts.length === 1) return [head, 1];
  const frame = concat(parts);
  frame[transport + TCP.FLAGS] = flags;
  sealIpHeader(frame, layers);
  write16(frame, transport + TCP.CHECKSUM, pseudoSum(frame, layers));
  const checksum = { start: transport, offset: TCP.CHECKSUM };
  const segments = { version: 4, ecn: false, size, headers: payload } as const;
  return [{ frame, checksum, segments }, parts.length];
}

/** Whether it is a whole, undamaged segment that carries data and nothing special. */
function isPlainData({ frame, checksum, verified }: Packet, layers: TcpLayers): boolean {
  const { network, transport, payload } = layers;
  return !checksum && frame.length > payload &&
    (frame[transport + TCP.FLAGS] & ~TCP_FLAG.PSH) === TCP_FLAG.ACK &&
    read16(frame, network + IPV4.LENGTH) === frame.length - network &&
    (read16(frame, network + IPV4.FRAGMENT) & MORE_FRAGMENTS) === 0 &&
    (verified || (onesSum(frame, network, transport) === 0xffff &&
      onesSum(frame, transport, frame.length, pseudoSum(frame, layers)) === 0xffff));
}

/** Whether `next` starts `distance` bytes after `head`, with headers that otherwise match. */
function continues(head: Uint8Array, next: Uint8Array, at: TcpLayers, distance: number): boolean {
  const { network, transport, payload } = at;
  const same = (start: number, end: number): boolean => {
    while (start < end && head[start] === next[start]) start++;
    return start === end;
  };
  const sequence = transport + TCP.SEQUENCE;
  return (read32(head, sequence) + distance) >>> 0 === read32(next, sequence) &&
    same(0, network + IPV4.LENGTH) &&
    same(network + IPV4.FRAGMENT, network + IPV4.CHECKSUM) &&
    same(network + IPV4.SOURCE, sequence) &&
    same(transport + TCP.ACK, transport + TCP.FLAGS) &&
    same(transport + TCP.FLAGS + 1, transport + TCP.CHECKSUM) &&
    same(transport + TCP.OPTIONS, payload);
}
