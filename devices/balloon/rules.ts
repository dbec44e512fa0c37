/** What the specification asks of a balloon's driver. */

import type { Rule } from "../virtio/definition.ts";

export const BALLOON_RULES = {
  "balloon-list-length": {
    section: "5.5.6",
    level: "error",
    advice: "Send an array of page numbers, of 4 bytes each.",
  },
  "balloon-page-outside-memory": {
    section: "5.5.6",
    level: "error",
    advice: "Give each page of RAM as its physical address divided by 4096.",
  },
  "balloon-page-twice": {
    section: "5.5.6",
    level: "error",
    advice: "Deflate a page before you give it again.",
  },
  "balloon-page-not-given": {
    section: "5.5.6.1",
    level: "error",
    advice: "Deflate only pages whose inflation the device has acknowledged.",
  },
  "balloon-page-used": {
    section: "5.5.6.1",
    level: "error",
    advice: "Leave a page alone from when you give it until its deflation is acknowledged.",
  },
  "balloon-below-target": {
    section: "5.5.6.1",
    level: "warning",
    advice: "Without DEFLATE_ON_OOM, keep at least num_pages in the balloon.",
  },
  "balloon-tell-host": {
    section: "5.5.3.1",
    level: "warning",
    advice: "Accept MUST_TELL_HOST when it is offered.",
  },
  "balloon-stats-length": {
    section: "5.5.6.3",
    level: "error",
    advice: "Pack each statistic in 10 bytes: a 16-bit tag, then a 64-bit value with no padding.",
  },
  "balloon-stats-buffers": {
    section: "5.5.6.3.1",
    level: "error",
    advice: "Offer the next buffer of statistics only after the device has used the last.",
  },
  "balloon-stats-changed": {
    section: "5.5.6.3.1",
    level: "error",
    advice: "Send the same set of statistics each time.",
  },
} satisfies Record<string, Rule>;
