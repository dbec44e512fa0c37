/** The numbers and layouts of vhost-user, which QEMU's docs/interop/vhost-user.rst defines. */

import { concat, viewOf, words } from "../../runtime/bytes.ts";

/** What a front end asks of a back end. */
export const REQUEST = {
  GET_FEATURES: 1,
  SET_FEATURES: 2,
  SET_OWNER: 3,
  RESET_OWNER: 4,
  SET_MEM_TABLE: 5,
  SET_VRING_NUM: 8,
  SET_VRING_ADDR: 9,
  SET_VRING_BASE: 10,
  GET_VRING_BASE: 11,
  SET_VRING_KICK: 12,
  SET_VRING_CALL: 13,
  SET_VRING_ERR: 14,
  GET_PROTOCOL_FEATURES: 15,
  SET_PROTOCOL_FEATURES: 16,
  GET_QUEUE_NUM: 17,
  SET_VRING_ENABLE: 18,
  SET_BACKEND_REQ_FD: 21,
  GET_CONFIG: 24,
  SET_CONFIG: 25,
  RESET_DEVICE: 34,
  GET_MAX_MEM_SLOTS: 36,
  ADD_MEM_REG: 37,
  REM_MEM_REG: 38,
} as const;

export type RequestName = keyof typeof REQUEST;

/** What a back end tells a front end, on a socket of its own. */
export const CONFIG_CHANGE = 2;

export const FLAGS = { VERSION: 1, VERSION_MASK: 3, REPLY: 4, NEED_REPLY: 8 };

/** Among the virtio features, it says that there are protocol features too. */
export const PROTOCOL_FEATURES = 1n << 30n;
export const PROTOCOL = {
  MQ: 1n << 0n,
  REPLY_ACK: 1n << 3n,
  BACKEND_REQ: 1n << 5n,
  CONFIG: 1n << 9n,
  RESET_DEVICE: 1n << 13n,
  CONFIGURE_MEM_SLOTS: 1n << 15n,
};

/** The message that brings a ring's eventfd has the ring's index in its low byte. */
export const RING_FILE = { INDEX: 0xff, NONE: 0x100 };
/** An offset, a size and flags go before the bytes of a configuration. */
export const CONFIG_HEADER_SIZE = 12;
export const LARGEST_CONFIG = 256;
/** A count, or padding, goes before regions. */
export const REGIONS_START = 8;
export const REGION_SIZE = 32;

export interface Message {
  readonly request: number;
  readonly flags: number;
  readonly payload: Uint8Array;
  /** Whoever keeps one takes it out of this list. The rest are closed. */
  readonly fds: number[];
}

/** A stretch of guest memory: where the guest has it, where the front end has, and its file. */
export interface Region {
  readonly guestAddress: number;
  readonly size: number;
  readonly userAddress: bigint;
  readonly fileOffset: number;
}

export function nameOf(request: number): string {
  return Object.entries(REQUEST).find(([, id]) => id === request)?.[0] ?? `request ${request}`;
}

export function longs(...values: (number | bigint)[]): Uint8Array {
  return new Uint8Array(BigUint64Array.from(values, BigInt).buffer);
}

export function longAt(payload: Uint8Array, offset = 0): bigint {
  return viewOf(payload).getBigUint64(offset, true);
}

export function wordAt(payload: Uint8Array, offset = 0): number {
  return viewOf(payload).getUint32(offset, true);
}

export function regionAt(payload: Uint8Array, index: number): Region {
  const [guest, size, userAddress, offset] = [0, 8, 16, 24]
    .map((field) => longAt(payload, REGIONS_START + index * REGION_SIZE + field));
  const [guestAddress, fileOffset] = [Number(guest), Number(offset)];
  return { guestAddress, size: Number(size), userAddress, fileOffset };
}

export function memoryTable(regions: readonly Region[]): Uint8Array {
  const fields = regions.flatMap((at) => [at.guestAddress, at.size, at.userAddress, at.fileOffset]);
  return longs(regions.length, ...fields);
}

export function configPayload(offset: number, bytes: Uint8Array): Uint8Array {
  return concat([words(offset, bytes.length, 0), bytes]);
}
