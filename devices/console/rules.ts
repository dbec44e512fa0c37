/** What the specification asks of a console's driver. */

import type { Rule } from "../virtio/definition.ts";

export const CONSOLE_RULES = {
  "console-control-short": {
    section: "5.3.6.2",
    level: "error",
    advice: "Send all 8 bytes: the port, the event and the value.",
  },
  "console-control-room": {
    section: "5.3.6.2",
    level: "fatal",
    advice: "Offer control buffers with room for a message and a port's name; Linux offers a page.",
  },
  "console-control-event": {
    section: "5.3.6.2",
    level: "error",
    advice: "Send only DEVICE_READY, PORT_READY and PORT_OPEN, each with the value 0 or 1.",
  },
  "console-legacy-framing": {
    section: "5.3.6.4",
    level: "warning",
    advice: "Put each control message in one descriptor, or accept ANY_LAYOUT.",
  },
  "console-not-ready": {
    section: "5.3.6.2.2",
    level: "error",
    advice: "With MULTIPORT, send DEVICE_READY before any other control message.",
  },
  "console-no-such-port": {
    section: "5.3.6.2",
    level: "error",
    advice: "Use a port only after DEVICE_ADD has announced it.",
  },
} satisfies Record<string, Rule>;
