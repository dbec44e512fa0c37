/** Holds a request to the rules, before any of it is done. */

import { hex } from "../../runtime/format.ts";
import type { Chain, VirtioContext } from "../virtio/definition.ts";
import { wrongFraming } from "../virtio/framing.ts";
import { mostSegments } from "./config.ts";
import {
  HEADER_SIZE,
  type Request,
  SEGMENT_LIMITS,
  SEGMENT_SIZE,
  STATUS,
  STATUS_SIZE,
  summarize,
  UNMAP,
} from "./request.ts";
import type { BlkRule } from "./rules.ts";
import { SECTOR_SIZE } from "./storage.ts";

export const SERIAL_SIZE = 20;

const FEATURE_OF: Partial<Record<Request["kind"], string>> = {
  "flush": "FLUSH",
  "discard": "DISCARD",
  "write zeroes": "WRITE_ZEROES",
};

/** What the checks need to know of a disk. */
export interface Checked {
  readonly sectors: number;
  /** The most that the driver may have read as the capacity. After a shrink, that is more. */
  readonly promisedSectors: number;
  readonly readOnly: boolean;
  hasFeature(name: string): boolean;
}

type Report = (rule: BlkRule, what: string) => void;

/** How a request is split makes no difference to its answer, but there are rules for it. */
export function checkDescriptors(chain: Chain, device: VirtioContext, report: Report): void {
  const wrong = wrongFraming(
    device,
    chain,
    ({ readable, writable }) => readable[0] === HEADER_SIZE && writable.at(-1) === STATUS_SIZE,
  );
  if (wrong) report("blk-legacy-framing", wrong);
  const { buffers = [] } = chain;
  const most = mostSegments(device.queueSize);
  if (buffers.length <= most || !device.hasFeature("SEG_MAX")) return;
  const dataEnd = chain.readableLength + chain.writableLength - STATUS_SIZE;
  let [start, count] = [0, 0];
  for (const { length } of buffers) {
    if (Math.max(start, HEADER_SIZE) < Math.min(start + length, dataEnd)) count++;
    start += length;
  }
  if (count > most) report("blk-seg-max", `the data has ${count} segments, and seg_max is ${most}`);
}

/** Returns the status of a request that must not be carried out, and else undefined. */
export function check(request: Request, disk: Checked, report: Report): number | undefined {
  const { kind, sector, length, strayLength } = request;
  const fault = (rule: BlkRule, what: string, status = STATUS.ioError): number => {
    report(rule, `"${summarize(request)}" ${what}`);
    return status;
  };
  const pastEnd = (start: bigint, count: number): number | undefined => {
    const end = Number(start) + count;
    if (end <= disk.sectors) return undefined;
    if (end <= disk.promisedSectors) return STATUS.ioError;
    return fault("blk-past-end", `goes past the capacity of ${disk.sectors} sectors`);
  };

  if (kind === "unsupported") return fault("blk-unknown-request", "was sent", STATUS.unsupported);
  const feature = FEATURE_OF[kind];
  if (feature && !disk.hasFeature(feature)) fault("blk-not-negotiated", `needs ${feature}`);
  if (kind === "flush") {
    if (sector !== 0n) fault("blk-flush-sector", `has the sector ${sector}`);
    if (length + strayLength > 0) {
      fault("blk-flush-data", `has ${length + strayLength} bytes of data`);
    }
    return undefined;
  }
  const isAnswered = kind === "read" || kind === "get id";
  if (strayLength > 0) {
    const way = isAnswered ? "readable" : "writable";
    return fault("blk-data-direction", `has ${strayLength} ${way} bytes of data`);
  }
  if (kind === "get id") {
    if (length !== SERIAL_SIZE) fault("blk-id-length", `has room for ${length} bytes`);
    return undefined;
  }
  if (!isAnswered && disk.readOnly) return fault("blk-read-only", "was sent to a read-only disk");
  if (kind === "read" || kind === "write") {
    if (length % SECTOR_SIZE) return fault("blk-data-length", "ends within a sector");
    return pastEnd(sector, length / SECTOR_SIZE);
  }

  const limits = SEGMENT_LIMITS[kind];
  if (length === 0 || length % SEGMENT_SIZE) {
    return fault("blk-segment-length", `has ${length} bytes of segments`);
  }
  if (length / SEGMENT_SIZE > limits.segments) {
    const what = `has ${length / SEGMENT_SIZE} segments, and the limit is ${limits.segments}`;
    return fault("blk-segment-count", what, STATUS.unsupported);
  }
  for (const { sector, count, flags } of request.segments) {
    if (flags & ~(kind === "discard" ? 0 : UNMAP)) {
      return fault("blk-segment-flags", `has the flags ${hex(flags)}`, STATUS.unsupported);
    }
    if (count > limits.sectors) {
      return fault("blk-segment-size", `has ${count} sectors, and the limit is ${limits.sectors}`);
    }
    const status = pastEnd(sector, count);
    if (status !== undefined) return status;
  }
  return undefined;
}
