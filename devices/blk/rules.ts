/** What the specification asks of a disk's driver. */

import type { Rule } from "../virtio/definition.ts";

const REQUIREMENTS = "5.2.6.1";

function rule(level: Rule["level"], advice: string, section = REQUIREMENTS): Rule {
  return { section, level, advice };
}

export const BLK_RULES = {
  "blk-header-short": rule("fatal", "Start with the 16 readable bytes of the header.", "5.2.6"),
  "blk-status-missing": rule("fatal", "End with a writable byte for the status.", "5.2.6"),
  "blk-data-direction": rule(
    "error",
    "Make the data writable for a read or GET_ID, and readable for all else.",
    "5.2.6",
  ),
  "blk-legacy-framing": rule(
    "warning",
    "Give the header and the status a descriptor each, or accept ANY_LAYOUT.",
    "5.2.6.4",
  ),
  "blk-seg-max": rule(
    "error",
    "Put a request's data in no more descriptors than seg_max.",
    "5.2.3",
  ),
  "blk-data-length": rule("error", "Read and write whole sectors of 512 bytes."),
  "blk-past-end": rule("error", "Stay below the capacity, which counts sectors of 512 bytes."),
  "blk-flush-sector": rule("error", "Set the sector of a flush to 0."),
  "blk-flush-data": rule("warning", "Send a flush with only its header and status."),
  "blk-id-length": rule("error", "Give GET_ID exactly 20 writable bytes before the status."),
  "blk-segment-length": rule("error", "Send one or more segments of 16 bytes each."),
  "blk-segment-count": rule("error", "Keep to max_discard_seg and max_write_zeroes_seg."),
  "blk-segment-size": rule(
    "error",
    "Keep to max_discard_sectors and max_write_zeroes_sectors.",
    "5.2.5",
  ),
  "blk-segment-flags": rule("error", "Set no flag but unmap, and that only to write zeroes."),
  "blk-not-negotiated": rule("warning", "Accept a request's feature before you send it.", "5.2.3"),
  "blk-unknown-request": rule("warning", "Send only the types that the device offers.", "5.2.6"),
  "blk-read-only": rule("warning", "Do not write to a disk that offers RO.", "5.2.5"),
  "blk-ro-not-accepted": rule("warning", "Accept RO when it is offered."),
} satisfies Record<string, Rule>;

export type BlkRule = keyof typeof BLK_RULES;
