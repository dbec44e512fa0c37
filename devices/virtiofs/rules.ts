/** What the specification asks of a file system's driver. */

import type { Rule } from "../virtio/definition.ts";

export const VIRTIOFS_RULES = {
  "fs-header-short": {
    section: "5.11.6.1",
    level: "fatal",
    advice: "Start with the 40 readable bytes of fuse_in_header.",
  },
  "fs-request-length": {
    section: "5.11.6.1",
    level: "error",
    advice: "Set the header's len to that of the whole request, and keep writes to max_write.",
  },
  "fs-answer-room": {
    section: "5.11.6.1",
    level: "error",
    advice: "Offer writable room for the 16 bytes of fuse_out_header and the whole answer.",
  },
  "fs-wrong-queue": {
    section: "5.11.6.2.2",
    level: "error",
    advice: "Send FORGET, BATCH_FORGET and INTERRUPT on the hiprio queue, and nothing else there.",
  },
  "fs-no-session": {
    section: "5.11.5",
    level: "error",
    advice: "Start the session with FUSE_INIT.",
  },
} satisfies Record<string, Rule>;
