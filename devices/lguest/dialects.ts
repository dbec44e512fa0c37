/**
 * The drivers of 2.6.24 have their own idea of a device's configuration, and of the header on a
 * request. Translating here lets the devices go on believing in the specification.
 */

import { concat, viewOf } from "../../runtime/bytes.ts";
import { pack, u32, zeros } from "../bytes.ts";
import type { Chain } from "../virtio/definition.ts";
import type { DeviceCore, Transport } from "../virtio/transport.ts";

const NET = 1, BLOCK = 2, CONSOLE = 3;
const MAC_FIELD = 0x41, MAC_SIZE = 6;
const CAPACITY_FIELD = 0x41, CAPACITY_SIZE = 8, MOST_SEGMENTS_FIELD = 0x43;
const OUTPUT_QUEUE = 1;

/** The old header ends in an id that means nothing to a device. */
const BLOCK_HEADER = { old: 24, standard: 16 };
/** "Write" and "SCSI" are as now. A barrier needs nothing done, as each write is flushed anyway. */
const BLOCK_TYPE_BITS = 3;
/** The old header lacks `hdr_len`. With no offloads on offer, the rest is all zeros either way. */
const NET_HEADER = { old: 8, standard: 10 };

export type Field = readonly [type: number, data: Uint8Array];

export interface Dialect extends Pick<Transport, "adapt" | "usedLength"> {
  /** How many of the device's queues the driver knows of. */
  readonly queues: number;
  readonly fields: readonly Field[];
  /** The driver would drop the first such device for a second, so it is shown only the first. */
  readonly onlyOne?: boolean;
}

export function dialectOf(core: DeviceCore, ringSize: number): Dialect {
  const config = (length: number): Uint8Array =>
    Uint8Array.from({ length }, (_, offset) => core.readConfig(offset, 1));
  switch (core.id) {
    case NET:
      return {
        queues: 2,
        fields: [[MAC_FIELD, config(MAC_SIZE)]],
        adapt: (chain) =>
          chain.queue === OUTPUT_QUEUE
            ? withHeaderRead(chain, NET_HEADER, () => zeros(NET_HEADER.standard))
            : withHeaderWritten(chain, NET_HEADER),
        usedLength: countingOutput(NET_HEADER.old),
      };
    case BLOCK:
      return {
        queues: 1,
        // Two of a request's descriptors are its header and its status.
        fields: [[CAPACITY_FIELD, config(CAPACITY_SIZE)], [MOST_SEGMENTS_FIELD, u32(ringSize - 2)]],
        adapt: (chain) => withHeaderRead(chain, BLOCK_HEADER, blockHeader),
      };
    case CONSOLE:
      return { queues: 2, fields: [], onlyOne: true, usedLength: countingOutput(0) };
    default:
      return { queues: core.queues.length, fields: [] };
  }
}

function blockHeader(old: Uint8Array): Uint8Array {
  const type = viewOf(old).getUint32(0, true) & BLOCK_TYPE_BITS;
  return pack(u32(type), old.subarray(4, BLOCK_HEADER.standard));
}

/** A used buffer of output reported how much was sent, where now it reports 0. */
function countingOutput(header: number): Transport["usedLength"] {
  return (queue, readable, written) =>
    queue === OUTPUT_QUEUE ? Math.max(0, readable - header) : written;
}

interface HeaderSizes {
  readonly old: number;
  readonly standard: number;
}

function overriding(chain: Chain, changes: Partial<Chain>): Chain {
  return {
    queue: chain.queue,
    readableLength: chain.readableLength,
    writableLength: chain.writableLength,
    read: (length) => chain.read(length),
    write: (bytes, offset) => chain.write(bytes, offset),
    handOver: (bytes, offset) => chain.handOver(bytes, offset),
    drained: () => chain.drained(),
    use: () => chain.use(),
    refuse: (rule, what) => chain.refuse(rule, what),
    get cancelled(): boolean {
      return chain.cancelled;
    },
    ...changes,
  };
}

/** The chain, with its readable part starting in a standard header. */
function withHeaderRead(
  chain: Chain,
  sizes: HeaderSizes,
  translate: (old: Uint8Array) => Uint8Array,
): Chain {
  // The device will say what is wrong with one that has no whole header.
  if (chain.readableLength < sizes.old) {
    return overriding(chain, { readableLength: 0, read: () => zeros(0) });
  }
  let unread: Uint8Array | undefined;
  return overriding(chain, {
    readableLength: chain.readableLength - sizes.old + sizes.standard,
    read(length = Infinity): Uint8Array {
      unread ??= translate(chain.read(sizes.old));
      const header = unread.subarray(0, length);
      unread = unread.subarray(header.length);
      const rest = chain.read(length - header.length);
      return header.length > 0 ? concat([header, rest]) : rest;
    },
  });
}

/** The chain, with the start of a standard header falling before its writable part. */
function withHeaderWritten(chain: Chain, sizes: HeaderSizes): Chain {
  const excess = sizes.standard - sizes.old;
  let position = 0;
  const write = (bytes: Uint8Array, offset = position): number => {
    const lost = Math.min(Math.max(excess - offset, 0), bytes.length);
    const count = lost + chain.write(bytes.subarray(lost), Math.max(offset - excess, 0));
    position = offset + count;
    return count;
  };
  const writableLength = chain.writableLength && chain.writableLength + excess;
  return overriding(chain, { writableLength, write, handOver: write });
}
