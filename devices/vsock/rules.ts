/** What the specification asks of a vsock driver. */

import type { Rule } from "../virtio/definition.ts";

const OPERATION = "5.10.6";
const BUFFER_SPACE = "5.10.6.3.1";

export const VSOCK_RULES = {
  "vsock-short-packet": {
    section: OPERATION,
    level: "error",
    advice: "Send the 44-byte header, and then at least as many bytes as its len says.",
  },
  "vsock-unknown-op": {
    section: OPERATION,
    level: "error",
    advice: "Use an op from 1 (REQUEST) to 7 (CREDIT_REQUEST).",
  },
  "vsock-small-buffer": {
    section: "5.10.6.4",
    level: "error",
    advice:
      "Offer receive chains with room for the 44-byte header and data, and event chains of 4.",
  },
  "vsock-source-cid": {
    section: "5.10.6.4.1",
    level: "error",
    advice: "Read guest_cid from the configuration space, and send it as src_cid.",
  },
  "vsock-credit-exceeded": {
    section: BUFFER_SPACE,
    level: "error",
    advice: "Send no more than buf_alloc - (bytes sent - fwd_cnt), from the device's last packet.",
  },
  "vsock-bad-credit": {
    section: BUFFER_SPACE,
    level: "error",
    advice: "In each packet, make fwd_cnt the count of bytes that you have taken from the stream.",
  },
  "vsock-out-of-turn": {
    section: "5.10.6.5",
    level: "error",
    advice:
      "Answer a REQUEST with RESPONSE or RST, once; send data only between that and SHUTDOWN.",
  },
} satisfies Record<string, Rule>;

/** Records a broken rule, with the offending values. */
export type Report = (rule: keyof typeof VSOCK_RULES, what: string) => void;
