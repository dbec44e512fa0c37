/** What a front end must know of each kind of device, as the protocol does not say it. */

import { viewOf } from "../../runtime/bytes.ts";
import { parseRequest, summarize as summarizeRequest } from "../blk/request.ts";
import { MAC_PREFIX, macBytes, parseMac, read32 } from "../net/ethernet.ts";
import {
  BASIC_FEATURES,
  FEATURE_NEEDS,
  NETWORK_DEVICE_ID,
  OFFLOAD_FEATURES,
} from "../net/features.ts";
import { summarizeChain } from "../net/summary.ts";
import type { ChainReader, QueueDefinition, VirtioContext } from "../virtio/definition.ts";
import { FILE_SYSTEM_DEVICE_ID, fileSystemConfig } from "../virtiofs/config.ts";
import { summarize as summarizeFuse } from "../virtiofs/protocol.ts";
import {
  HEADER_SIZE as VSOCK_HEADER_SIZE,
  SOCKET_DEVICE_ID,
  summarizePacket,
} from "../vsock/packet.ts";

export const BLOCK_DEVICE_ID = 2;
const ENTROPY_DEVICE_ID = 4;
const BLOCK_CONFIG = { SEG_MAX: 12, NUM_QUEUES: 34, SIZE: 60 };

/** The options that shape a device. */
export interface Shape {
  readonly queues?: number;
  readonly configSize?: number;
  readonly tag?: string;
  readonly mac?: string;
}

export interface DeviceType {
  readonly id: number;
  /** The options of `Shape` that it has. */
  readonly options: readonly (keyof Shape)[];
  readonly queues: readonly QueueDefinition[];
  /** How many of the queues, from the first, the back end serves; by default, all. */
  readonly servedQueues?: number;
  /** The features that are passed on if the back end offers them. */
  readonly features: Readonly<Record<string, number>>;
  readonly featureNeeds?: Readonly<Record<string, readonly string[]>>;
  /** The features that the front end serves by itself. */
  readonly ownFeatures?: Readonly<Record<string, number>>;
  /** How much configuration the back end has. */
  readonly configSize?: number;
  /** Makes the configuration that the front end has by itself. */
  ownConfig?(random: Uint8Array): Uint8Array;
  /** Fits the back end's configuration to the front end's queues. */
  adjust?(config: Uint8Array, queueSize: number): void;
  summarize?(device: VirtioContext, chain: ChainReader, answer?: Uint8Array): string;
}

function requestQueues(count = 1): QueueDefinition[] {
  return Array.from({ length: count }, (_, index) => ({
    name: count === 1 ? "requests" : `requests${index}`,
    optional: index > 0,
  }));
}

function blk({ queues = 1 }: Shape): DeviceType {
  return {
    id: BLOCK_DEVICE_ID,
    options: ["queues"],
    queues: requestQueues(queues),
    features: {
      ...{ SIZE_MAX: 1, SEG_MAX: 2, GEOMETRY: 4, RO: 5, BLK_SIZE: 6, FLUSH: 9, TOPOLOGY: 10 },
      ...{ CONFIG_WCE: 11, DISCARD: 13, WRITE_ZEROES: 14 },
      ...queues > 1 && { MQ: 12 },
    },
    configSize: BLOCK_CONFIG.SIZE,
    adjust(config: Uint8Array, queueSize: number): void {
      const view = viewOf(config);
      // The header and the status take a descriptor each.
      const segments = Math.min(view.getUint32(BLOCK_CONFIG.SEG_MAX, true), queueSize - 2);
      view.setUint32(BLOCK_CONFIG.SEG_MAX, segments, true);
      view.setUint16(BLOCK_CONFIG.NUM_QUEUES, queues, true);
    },
    summarize: (_, chain) => summarizeRequest(parseRequest(chain)),
  };
}

function net({ mac }: Shape): DeviceType {
  const { CTRL_GUEST_OFFLOADS: _, ...offloads } = OFFLOAD_FEATURES;
  return {
    id: NETWORK_DEVICE_ID,
    options: ["mac"],
    queues: [{ name: "receive", buffers: "writable" }, { name: "transmit", buffers: "readable" }],
    features: { ...offloads, MRG_RXBUF: BASIC_FEATURES.MRG_RXBUF },
    featureNeeds: FEATURE_NEEDS,
    ownFeatures: { MAC: BASIC_FEATURES.MAC },
    ownConfig: (random) => macBytes(mac ? parseMac(mac)! : MAC_PREFIX + read32(random, 0)),
    summarize: summarizeChain,
  };
}

function rng(): DeviceType {
  const queues = [{ name: "requests", notifiedEarly: true }];
  return { id: ENTROPY_DEVICE_ID, options: [], queues, features: {} };
}

function vsock(): DeviceType {
  return {
    id: SOCKET_DEVICE_ID,
    options: [],
    queues: ["receive", "transmit", "events"].map((name) => ({ name, notifiedEarly: true })),
    servedQueues: 2,
    features: { STREAM: 0, SEQPACKET: 1 },
    configSize: 8,
    summarize(_, chain: ChainReader, answer?: Uint8Array): string {
      const bytes = chain.readableLength > 0 ? chain.read(VSOCK_HEADER_SIZE) : answer;
      return bytes ? summarizePacket(bytes) : `room for ${chain.writableLength} bytes`;
    },
  };
}

function virtiofs({ tag = "share", queues = 1 }: Shape): DeviceType {
  return {
    id: FILE_SYSTEM_DEVICE_ID,
    options: ["tag", "queues"],
    queues: [{ name: "hiprio" }, ...requestQueues(queues)],
    features: {},
    ownConfig: () => fileSystemConfig(tag, queues),
    summarize: (_, chain, answer) => summarizeFuse(chain, answer),
  };
}

/** Any other device. Its features go by number: those below 24, and those from 50 on. */
export function typeWithId(id: number, { queues, configSize }: Shape): DeviceType {
  const bits = Array.from({ length: 64 }, (_, bit) => bit).filter((bit) => bit < 24 || bit >= 50);
  return {
    id,
    options: ["queues", "configSize"],
    queues: requestQueues(queues),
    features: Object.fromEntries(bits.map((bit) => [`BIT_${bit}`, bit])),
    configSize,
  };
}

export const TYPES = { blk, net, rng, vsock, virtiofs, fs: virtiofs };
