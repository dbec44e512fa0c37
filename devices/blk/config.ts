/** A disk's features and configuration space (virtio 1.2, sections 5.2.3 and 5.2.4). */

import { PAGE_SIZE } from "../../runtime/size.ts";
import { u64 } from "../bytes.ts";
import type { ConfigField } from "../virtio/definition.ts";
import { SEGMENT_LIMITS } from "./request.ts";
import { SECTOR_SIZE } from "./storage.ts";

const CONFIG_SIZE = 60;
/** The header and the status take a descriptor each. */
const FRAMING_DESCRIPTORS = 2;

export const CONFIG_FIELDS = [
  { name: "capacity", offset: 0, size: 8 },
  { name: "size_max", offset: 8, size: 4, feature: "SIZE_MAX" },
  { name: "seg_max", offset: 12, size: 4 },
  { name: "geometry", offset: 16, size: 4, feature: "GEOMETRY" },
  { name: "blk_size", offset: 20, size: 4 },
  { name: "topology", offset: 24, size: 8, feature: "TOPOLOGY" },
  { name: "writeback", offset: 32, size: 1, feature: "CONFIG_WCE" },
  { name: "num_queues", offset: 34, size: 2, feature: "MQ" },
  { name: "max_discard_sectors", offset: 36, size: 4, feature: "DISCARD" },
  { name: "max_discard_seg", offset: 40, size: 4, feature: "DISCARD" },
  { name: "discard_sector_alignment", offset: 44, size: 4, feature: "DISCARD" },
  { name: "max_write_zeroes_sectors", offset: 48, size: 4, feature: "WRITE_ZEROES" },
  { name: "max_write_zeroes_seg", offset: 52, size: 4, feature: "WRITE_ZEROES" },
  { name: "write_zeroes_may_unmap", offset: 56, size: 1, feature: "WRITE_ZEROES" },
] as const satisfies readonly ConfigField[];

export function featuresOf(readOnly: boolean, queues: number): Record<string, number> {
  return {
    ...{ SEG_MAX: 2, BLK_SIZE: 6, FLUSH: 9 },
    ...readOnly ? { RO: 5 } : { DISCARD: 13, WRITE_ZEROES: 14 },
    ...queues > 1 ? { MQ: 12 } : {},
  };
}

export function mostSegments(queueSize: number): number {
  return queueSize - FRAMING_DESCRIPTORS;
}

export function configSpace(sectors: number, queues: number, queueSize: number): Uint8Array {
  const { discard, "write zeroes": writeZeroes } = SEGMENT_LIMITS;
  const values: Partial<Record<typeof CONFIG_FIELDS[number]["name"], number>> = {
    capacity: sectors,
    seg_max: mostSegments(queueSize),
    blk_size: SECTOR_SIZE,
    num_queues: queues,
    max_discard_sectors: discard.sectors,
    max_discard_seg: discard.segments,
    discard_sector_alignment: PAGE_SIZE / SECTOR_SIZE,
    max_write_zeroes_sectors: writeZeroes.sectors,
    max_write_zeroes_seg: writeZeroes.segments,
    write_zeroes_may_unmap: 1,
  };
  const space = new Uint8Array(CONFIG_SIZE);
  for (const { name, offset, size } of CONFIG_FIELDS) {
    space.set(u64(values[name] ?? 0).subarray(0, size), offset);
  }
  return space;
}
