/** The header that goes before everything that a vsock driver and device say to each other. */

import { viewOf } from "../../runtime/bytes.ts";

export const SOCKET_DEVICE_ID = 19;
export const HOST_CID = 2;
export const HEADER_SIZE = 44;
export const STREAM = 1;
export const OP = {
  REQUEST: 1,
  RESPONSE: 2,
  RST: 3,
  SHUTDOWN: 4,
  RW: 5,
  CREDIT_UPDATE: 6,
  CREDIT_REQUEST: 7,
} as const;
export const SHUTDOWN = { RECEIVE: 1, SEND: 2, BOTH: 3 };

export interface Header {
  readonly sourceCid: number;
  readonly targetCid: number;
  readonly sourcePort: number;
  readonly targetPort: number;
  /** Of the data that follows. */
  readonly length: number;
  readonly type: number;
  readonly op: number;
  readonly flags: number;
  /** `buf_alloc`: how many unread bytes the sender can hold. */
  readonly room: number;
  /** `fwd_cnt`: how many bytes the sender has passed on so far, modulo 2^32. */
  readonly forwarded: number;
}

/** Each field's offset and size. */
const LAYOUT = Object.entries({
  sourceCid: [0, 8],
  targetCid: [8, 8],
  sourcePort: [16, 4],
  targetPort: [20, 4],
  length: [24, 4],
  type: [28, 2],
  op: [30, 2],
  flags: [32, 4],
  room: [36, 4],
  forwarded: [40, 4],
}) as [keyof Header, [number, number]][];

export function decodeHeader(bytes: Uint8Array): Header {
  const view = viewOf(bytes);
  const header = {} as Record<keyof Header, number>;
  for (const [name, [at, size]] of LAYOUT) {
    header[name] = size === 2 ? view.getUint16(at, true) : view.getUint32(at, true);
    if (size === 8) header[name] += view.getUint32(at + 4, true) * 2 ** 32;
  }
  return header;
}

export function encodeHeader(header: Header): Uint8Array {
  const bytes = new Uint8Array(HEADER_SIZE);
  const view = viewOf(bytes);
  for (const [name, [at, size]] of LAYOUT) {
    if (size === 2) view.setUint16(at, header[name], true);
    else view.setUint32(at, header[name], true);
  }
  return bytes;
}

/** A header from the host with no data and no credit. */
export function bareHeader(cid: number, hostPort: number, guestPort: number, op: number): Header {
  return {
    ...{ sourceCid: HOST_CID, sourcePort: hostPort, targetCid: cid, targetPort: guestPort },
    ...{ type: STREAM, op, length: 0, flags: 0, room: 0, forwarded: 0 },
  };
}

export function summarizePacket(bytes: Uint8Array): string {
  if (bytes.length < HEADER_SIZE) return `${bytes.length} bytes, too few for a header`;
  const { sourceCid, sourcePort, targetCid, targetPort, op, length, flags, room, forwarded } =
    decodeHeader(bytes);
  const words: Record<number, string> = {
    [OP.REQUEST]: "connect",
    [OP.RESPONSE]: "accept",
    [OP.RST]: "reset",
    [OP.SHUTDOWN]: `shut down ${["nothing", "receiving", "sending", "both ways"][flags & 3]}`,
    [OP.RW]: `${length} bytes`,
    [OP.CREDIT_UPDATE]: `credit: room for ${room}, ${forwarded} read`,
    [OP.CREDIT_REQUEST]: "ask for credit",
  };
  return `${sourceCid}:${sourcePort} > ${targetCid}:${targetPort} ${words[op] ?? `op ${op}`}`;
}
