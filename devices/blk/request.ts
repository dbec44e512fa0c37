/** A block request (virtio 1.2, section 5.2.6), parsed before anything is done about it. */

import { viewOf } from "../../runtime/bytes.ts";
import type { ChainReader } from "../virtio/definition.ts";
import { SECTOR_SIZE } from "./storage.ts";

const HEADER = { size: 16, type: 0, sector: 8 };
const TYPE = { read: 0, write: 1, flush: 4, getId: 8 };
export const STATUS_SIZE = 1;

export interface Transfer {
  readonly kind: "read" | "write";
  readonly sector: bigint;
  /** In bytes. */
  readonly length: number;
}

export type Request =
  | Transfer
  | { readonly kind: "flush" | "get id" }
  | { readonly kind: "unsupported"; readonly type: number };

/** A chain that cannot even be answered with an error. */
export interface Malformed {
  readonly kind: "malformed";
  readonly rule: string;
  readonly what: string;
}

/** Reads the header, and leaves the chain at the data. */
export function parseRequest(chain: ChainReader): Request | Malformed {
  const { readableLength, writableLength } = chain;
  if (readableLength < HEADER.size) {
    const what = `the header has ${readableLength} readable bytes of ${HEADER.size}`;
    return { kind: "malformed", rule: "blk-header-short", what };
  }
  if (writableLength < STATUS_SIZE) {
    return {
      kind: "malformed",
      rule: "blk-status-missing",
      what: "no byte is writable for status",
    };
  }
  const header = viewOf(chain.read(HEADER.size));
  const type = header.getUint32(HEADER.type, true);
  const sector = header.getBigUint64(HEADER.sector, true);
  switch (type) {
    case TYPE.read:
      return { kind: "read", sector, length: writableLength - STATUS_SIZE };
    case TYPE.write:
      return { kind: "write", sector, length: readableLength - HEADER.size };
    case TYPE.flush:
      return { kind: "flush" };
    case TYPE.getId:
      return { kind: "get id" };
    default:
      return { kind: "unsupported", type };
  }
}

export function summarize(request: Request | Malformed): string {
  if (request.kind === "malformed") return `malformed: ${request.what}`;
  if (request.kind === "unsupported") return `unsupported request of type ${request.type}`;
  if (!("sector" in request)) return request.kind;
  const { kind, sector, length } = request;
  const [count, unit] = length % SECTOR_SIZE ? [length, "byte"] : [length / SECTOR_SIZE, "sector"];
  return `${kind} ${count} ${unit}${count === 1 ? "" : "s"} at ${sector}`;
}
