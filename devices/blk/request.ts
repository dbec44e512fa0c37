/** A block request (virtio 1.2, section 5.2.6), parsed before anything is done about it. */

import { viewOf } from "../../runtime/bytes.ts";
import type { ChainReader } from "../virtio/definition.ts";
import type { BlkRule } from "./rules.ts";
import { SECTOR_SIZE } from "./storage.ts";

const HEADER = { size: 16, type: 0, sector: 8 };
const SEGMENT = { size: 16, sector: 0, count: 8, flags: 12 };
export const HEADER_SIZE = HEADER.size;
export const SEGMENT_SIZE = SEGMENT.size;
export const STATUS_SIZE = 1;
export const STATUS = { ok: 0, ioError: 1, unsupported: 2 };
export const UNMAP = 1;
/** The limits that the configuration space gives for both kinds of request with segments. */
export const SEGMENT_LIMITS = {
  "discard": { segments: 32, sectors: 0x20_0000 },
  "write zeroes": { segments: 1, sectors: 0x1_0000 },
};

const KINDS = new Map<number, Request["kind"]>([
  [0, "read"],
  [1, "write"],
  [4, "flush"],
  // The legacy interface's other number for it.
  [5, "flush"],
  [8, "get id"],
  [11, "discard"],
  [13, "write zeroes"],
]);

/** One for all requests: a view of a new array would cost more than the rest of the parsing. */
const headerBytes = new Uint8Array(HEADER.size);
const header = viewOf(headerBytes);

export interface Segment {
  readonly sector: bigint;
  readonly count: number;
  readonly flags: number;
}

export interface Request {
  readonly kind: "read" | "write" | "flush" | "get id" | "discard" | "write zeroes" | "unsupported";
  readonly type: number;
  readonly sector: bigint;
  /** The bytes of data that go the way that this kind's should, and those that go the other way. */
  readonly length: number;
  readonly strayLength: number;
  /** Those that are whole, up to the limit. */
  readonly segments: readonly Segment[];
}

/** A chain that cannot even be answered with an error. */
export interface Malformed {
  readonly kind: "malformed";
  readonly rule: BlkRule;
  readonly what: string;
}

/** Reads the header, and leaves the chain at the data of a write. */
export function parseRequest(chain: ChainReader): Request | Malformed {
  const readable = chain.readableLength - HEADER.size;
  const writable = chain.writableLength - STATUS_SIZE;
  if (readable < 0) {
    const what = `the header has ${chain.readableLength} readable bytes of ${HEADER.size}`;
    return { kind: "malformed", rule: "blk-header-short", what };
  }
  if (writable < 0) {
    const what = "no byte is writable for status";
    return { kind: "malformed", rule: "blk-status-missing", what };
  }
  headerBytes.set(chain.read(HEADER.size, headerBytes));
  const type = header.getUint32(HEADER.type, true);
  const kind = KINDS.get(type) ?? "unsupported";
  const isAnswered = kind === "read" || kind === "get id";
  return {
    kind,
    type,
    sector: header.getBigUint64(HEADER.sector, true),
    length: isAnswered ? writable : readable,
    strayLength: isAnswered ? readable : writable,
    segments: kind === "discard" || kind === "write zeroes"
      ? parseSegments(chain.read(SEGMENT_LIMITS[kind].segments * SEGMENT.size))
      : [],
  };
}

function parseSegments(bytes: Uint8Array): Segment[] {
  return Array.from({ length: Math.floor(bytes.length / SEGMENT.size) }, (_, index) => {
    const view = viewOf(bytes.subarray(index * SEGMENT.size));
    return {
      sector: view.getBigUint64(SEGMENT.sector, true),
      count: view.getUint32(SEGMENT.count, true),
      flags: view.getUint32(SEGMENT.flags, true),
    };
  });
}

function counted(count: number, unit: string): string {
  return `${count} ${unit}${count === 1 ? "" : "s"}`;
}

export function summarize(request: Request | Malformed): string {
  if (request.kind === "malformed") return `malformed: ${request.what}`;
  const { kind, type, sector, length, segments: [first] } = request;
  if (kind === "unsupported") return `unsupported request of type ${type}`;
  if (first) {
    const others = Math.floor(length / SEGMENT.size) - 1;
    const more = others > 0 ? ` and ${counted(others, "more range")}` : "";
    return `${kind} ${counted(first.count, "sector")} at ${first.sector}${more}`;
  }
  if (kind !== "read" && kind !== "write") return kind;
  const amount = length % SECTOR_SIZE
    ? counted(length, "byte")
    : counted(length / SECTOR_SIZE, "sector");
  return `${kind} ${amount} at ${sector}`;
}
