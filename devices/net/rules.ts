/** What the specification asks of a network driver. */

import type { Rule } from "../virtio/definition.ts";

const CONFIGURATION = "5.1.4.2";
const TRANSMISSION = "5.1.6.2.1";
const RECEIVE_BUFFERS = "5.1.6.3.1";
const CONTROL = "5.1.6.5";

export const NET_RULES = {
  "net-mac-not-accepted": {
    section: CONFIGURATION,
    level: "warning",
    advice: "Accept MAC, and use the address in the configuration space.",
  },
  "net-mac-written": {
    section: CONFIGURATION,
    level: "error",
    advice: "Change the address with CTRL_MAC_ADDR_SET; only a legacy driver may write the field.",
  },
  "net-mtu-not-accepted": {
    section: CONFIGURATION,
    level: "warning",
    advice: "Accept MTU, and keep to the value in the configuration space.",
  },
  "net-frame-over-mtu": {
    section: CONFIGURATION,
    level: "error",
    advice: "Send no more than the MTU after the Ethernet header, or ask for segmentation.",
  },
  "net-short-packet": {
    section: "5.1.6.2",
    level: "error",
    advice: "Send a virtio_net_hdr and then a whole Ethernet frame. The header has 12 bytes, " +
      "or 10 for a legacy driver without MRG_RXBUF.",
  },
  "net-long-packet": {
    section: "5.1.6.2",
    level: "error",
    advice: "Send one frame in a chain, with at most one IP packet of 65535 bytes in it.",
  },
  "net-num-buffers": {
    section: TRANSMISSION,
    level: "error",
    advice: "Set num_buffers to 0 in the header of a packet that you send.",
  },
  "net-header-flags": {
    section: TRANSMISSION,
    level: "error",
    advice: "Set flags to 0, or to NEEDS_CSUM alone if CSUM was negotiated.",
  },
  "net-checksum-range": {
    section: TRANSMISSION,
    level: "error",
    advice: "Count csum_start from the start of the frame, and csum_offset from csum_start.",
  },
  "net-checksum-seed": {
    section: TRANSMISSION,
    level: "error",
    advice: "With NEEDS_CSUM, point at the TCP or UDP checksum, and put the pseudo-header's sum " +
      "there, not inverted.",
  },
  "net-gso-not-negotiated": {
    section: TRANSMISSION,
    level: "error",
    advice: "Set gso_type to NONE, or accept the HOST_ feature for that type.",
  },
  "net-gso-header": {
    section: TRANSMISSION,
    level: "error",
    advice: "With a gso_type, set NEEDS_CSUM and gso_size, and send a TCP segment of that kind.",
  },
  "net-gso-ecn": {
    section: TRANSMISSION,
    level: "error",
    advice: "With HOST_ECN, add ECN to the gso_type of a packet that has CWR.",
  },
  "net-gso-cwr": {
    section: TRANSMISSION,
    level: "warning",
    advice: "Without HOST_ECN, segment a packet that has CWR yourself.",
  },
  "net-legacy-framing": {
    section: "5.1.6.6",
    level: "warning",
    advice: "Accept ANY_LAYOUT, or give a descriptor of its own to the virtio_net_hdr, and to " +
      "a command's first two bytes, its data, each MAC table and its ack.",
  },
  "net-header-length": {
    section: TRANSMISSION,
    level: "warning",
    advice: "Make hdr_len cover the Ethernet, IP and TCP headers.",
  },
  "net-small-receive-buffer": {
    section: RECEIVE_BUFFERS,
    level: "warning",
    advice: "Offer 1526 bytes in each receive chain, or 65562 with GUEST_TSO, or accept MRG_RXBUF.",
  },
  "net-no-room-for-header": {
    section: RECEIVE_BUFFERS,
    level: "error",
    advice: "Make each receive chain at least as long as a virtio_net_hdr.",
  },
  "net-no-room-for-mtu": {
    section: CONFIGURATION,
    level: "error",
    advice: "Offer receive buffers that hold the two headers and a whole MTU.",
  },
  "net-control-no-ack": {
    section: CONTROL,
    level: "fatal",
    advice: "End each command with a writable byte for the answer.",
  },
  "net-control-malformed": {
    section: CONTROL,
    level: "error",
    advice: "Send a class, a command, and exactly the data that the command takes.",
  },
  "net-control-not-negotiated": {
    section: `${CONTROL}.1.2`,
    level: "error",
    advice: "Use a command only if its feature was negotiated.",
  },
  "net-mac-table": {
    section: `${CONTROL}.2.2`,
    level: "error",
    advice: "Send a count and the unicast addresses, then a count and the multicast ones.",
  },
  "net-offload-not-negotiated": {
    section: `${CONTROL}.8.2`,
    level: "error",
    advice: "Turn on only those offloads whose GUEST_ features were negotiated.",
  },
} satisfies Record<string, Rule>;

/** Records a broken rule, with the offending values. */
export type Report = (rule: keyof typeof NET_RULES, what: string) => void;
