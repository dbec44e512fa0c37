/** What the specification asks of the driver of any device, as far as a device can see it. */

import type { Problem, Rule } from "./definition.ts";

function rule(section: string, level: Rule["level"], advice: string): Rule {
  return { section, level, advice };
}

const STATUS_RULES = {
  "status-cleared": rule(
    "2.1.1",
    "error",
    "Keep the bits that are set: only a reset, by writing 0, clears any.",
  ),
  "status-order": rule(
    "3.1.1",
    "error",
    "Set ACKNOWLEDGE, DRIVER, FEATURES_OK and DRIVER_OK in that order.",
  ),
  "status-several-bits": rule(
    "3.1.1",
    "warning",
    "Set one bit with each write, as each step is done.",
  ),
  "status-undefined-bit": rule("2.1", "error", "Set only the driver's bits: 1, 2, 4, 8 and 128."),
  "status-after-failed": rule("2.1.1", "error", "Reset the device before trying again."),
  "driver-failed": rule("3.1.1", "warning", "See the guest's log for why the driver gave up."),
  "reset-skipped": rule("3.1.1", "warning", "Begin by writing 0 to the status."),
  "reset-not-read": rule(
    "4.1.4.3.2",
    "warning",
    "After writing 0 to the status, read it until it is 0.",
  ),
  "reset-unfinished": rule("2.4.2", "error", "Wait until the status reads 0 before going on."),
  "features-before-driver": rule(
    "3.1.1",
    "error",
    "Set DRIVER before reading or writing features.",
  ),
  "features-not-read": rule(
    "3.1.1",
    "warning",
    "Read the device's features, and write those of them that the driver understands.",
  ),
  "features-after-ok": rule("3.1.1", "error", "Write all the features before setting FEATURES_OK."),
  "features-ok-not-read": rule(
    "3.1.1",
    "error",
    "Read the status after setting FEATURES_OK, to see that the bit stayed.",
  ),
  "feature-not-offered": rule("2.2.1", "error", "Accept only what the device offers."),
  "feature-dependency": rule(
    "2.2.1",
    "error",
    "Accept a feature only together with those that it needs.",
  ),
  "feature-select": rule(
    "4.1.4.3",
    "warning",
    "The original Launcher takes only feature words 0 and 1.",
  ),
  "features-refused": rule(
    "3.1.1",
    "fatal",
    "If FEATURES_OK does not stay set, give up or begin again.",
  ),
  "version-1-missing": rule("6.1", "error", "Accept VERSION_1, which is bit 0 of feature word 1."),
};

const CONFIG_RULES = {
  "config-before-driver": rule("3.1.1", "error", "Set DRIVER before reading the configuration."),
  "config-write-early": rule("3.1.1", "error", "Set FEATURES_OK before writing the configuration."),
  "config-outside": rule(
    "2.5.1",
    "error",
    "Stay within the fields that the device's chapter describes.",
  ),
  "config-not-offered": rule(
    "2.5.1",
    "error",
    "Check that the field's feature is offered before using the field.",
  ),
  "config-read-only": rule(
    "2.5",
    "error",
    "Write only the fields that the device's chapter says a driver writes.",
  ),
  "config-width": rule(
    "4.1.3.1",
    "error",
    "Use aligned accesses of the field's own width, and 32 bits at a time for 64.",
  ),
  "config-torn-read": rule(
    "2.5.1",
    "warning",
    "Read the generation before and after, and read again if it differs.",
  ),
};

const REGISTER_RULES = {
  "register-width": rule(
    "4.1.3.1",
    "error",
    "Use aligned accesses of the register's own width, and 32 bits at a time for 64.",
  ),
  "register-unknown": rule(
    "4.1.4.3",
    "error",
    "Use only the registers that this version of the transport has.",
  ),
  "register-read-only": rule("4.1.4.3.2", "error", "Do not write it."),
  "register-write-only": rule(
    "4.1.4.4",
    "error",
    "Keep a copy of the value if it is needed later.",
  ),
  "capability-write": rule(
    "4.1.4.1",
    "error",
    "Write only the capability for configuration access.",
  ),
  "window-access": rule(
    "4.1.4.9.2",
    "error",
    "Set bar, offset and length to 1, 2 or 4 aligned bytes of a virtio structure first.",
  ),
  "msix-vector": rule(
    "4.1.5.1.2.2",
    "error",
    "Use a vector within the MSI-X table, or NO_VECTOR (0xffff).",
  ),
  "msix-vector-not-read": rule(
    "4.1.5.1.2.2",
    "warning",
    "Read a vector back after writing it, to see that the mapping worked.",
  ),
  "isr-with-msix": rule(
    "4.1.4.5.2",
    "warning",
    "With MSI-X on, look at the queues without reading the ISR.",
  ),
  "notify-value": rule(
    "4.1.5.2.1",
    "error",
    "Write the queue's index, at that queue's own notification address.",
  ),
  "mmio-identity-not-read": rule(
    "4.2.3.1.1",
    "warning",
    "Begin by reading MagicValue, Version and DeviceID.",
  ),
  "mmio-select-not-written": rule(
    "4.2.2.2",
    "warning",
    "Write the selector before using the features that it selects.",
  ),
  "mmio-ack-bits": rule(
    "4.2.2.2",
    "error",
    "Acknowledge only bits 0 and 1, as InterruptStatus showed them.",
  ),
  "mmio-ack-unread": rule(
    "4.2.3.4.1",
    "warning",
    "Read InterruptStatus, and acknowledge the bits that it shows.",
  ),
  "mmio-page-size": rule(
    "4.2.4",
    "error",
    "Write powers of 2 to GuestPageSize and QueueAlign before QueuePFN.",
  ),
};

const QUEUE_RULES = {
  "no-such-queue": rule(
    "4.1.4.3",
    "error",
    "Use only queues that have a size, and that the negotiated features provide.",
  ),
  "queue-setup-early": rule(
    "3.1.1",
    "error",
    "Settle the features before finding and setting up queues.",
  ),
  "queue-size": rule(
    "2.7",
    "fatal",
    "Use a size from 1 to the device's maximum; for a split ring, a power of 2.",
  ),
  "queue-changed": rule(
    "4.1.4.3.2",
    "error",
    "Write a queue's size and addresses before enabling it.",
  ),
  "queue-incomplete": rule(
    "4.1.4.3.2",
    "error",
    "Write the addresses of all three parts of a ring before enabling it, after each reset.",
  ),
  "queue-enable-value": rule(
    "4.1.4.3.2",
    "error",
    "Write 1. To take a queue away, reset it or the device.",
  ),
  "queue-enable-late": rule("3.1.1", "error", "Enable every queue before setting DRIVER_OK."),
  "queue-reset-not-negotiated": rule(
    "2.6.1",
    "error",
    "Accept RING_RESET, or reset the whole device.",
  ),
  "queue-reset-not-read": rule(
    "2.6.1.1.2",
    "warning",
    "Read the register back, to see that the queue has stopped.",
  ),
  "ring-outside-memory": rule(
    "2.7",
    "fatal",
    "Give the guest-physical address of RAM, not a virtual address.",
  ),
  "ring-alignment": rule(
    "2.7.1",
    "error",
    "Align descriptors to 16 bytes, the available ring to 2, and the rest to 4.",
  ),
  "ring-overlap": rule(
    "2.7",
    "error",
    "Give each part of a ring its own memory, of the full size.",
  ),
  "used-flags": rule("2.7.10.1", "error", "Zero the used ring before enabling the queue."),
  "notify-before-driver-ok": rule(
    "3.1.1",
    "error",
    "Set DRIVER_OK first; buffers may be added before that.",
  ),
  "notify-disabled-queue": rule("4.1.5.1.3", "error", "Set the queue up and enable it first."),
};

const RING_RULES = {
  "avail-flags": rule("2.7.7.1", "error", "Set the flags to 0 or 1; with EVENT_IDX, to 0."),
  "avail-index": rule(
    "2.7.13.3",
    "fatal",
    "Add 1 to the index for each chain, and never offer more than the ring holds.",
  ),
  "avail-index-backwards": rule(
    "2.7.6.1",
    "fatal",
    "Let the index run on to 65535; do not wrap it at the ring's size, or take it back.",
  ),
  "used-index": rule(
    "2.7.8",
    "warning",
    "Zero the used ring before enabling the queue, and from then on only read it.",
  ),
  "event-flags": rule(
    "2.8.14",
    "error",
    "Set the flags to 0 or 1; or with EVENT_IDX to 2, with an offset within the ring.",
  ),
  "descriptor-index": rule(
    "2.7.5",
    "fatal",
    "Keep heads and next fields below the size of their table.",
  ),
  "descriptor-loop": rule("2.7.5.2", "fatal", "Clear NEXT in the last descriptor of a chain."),
  "descriptor-order": rule(
    "2.7.4.2",
    "fatal",
    "Put the buffers that the device reads before those that it writes.",
  ),
  "descriptor-in-use": rule(
    "3.3.1",
    "error",
    "Use a descriptor again only once its chain has come back.",
  ),
  "descriptor-changed": rule(
    "3.3.1",
    "error",
    "Leave a chain's descriptors alone until it comes back, or the device is reset.",
  ),
  "descriptor-not-available": rule(
    "2.8.17",
    "fatal",
    "Mark every descriptor of a chain with the wrap counter, and the first one last.",
  ),
  "buffer-outside-memory": rule(
    "2.7.5",
    "fatal",
    "Give the guest-physical address of RAM, not a virtual address.",
  ),
  "buffer-direction": rule(
    "2.7.5",
    "fatal",
    "Set WRITE on the buffers that the device fills, and on no others.",
  ),
  "chain-too-long": rule("2.7.5.2", "fatal", "Check the descriptors' lengths."),
  "chain-exceeds-queue": rule(
    "2.7.5.3.1",
    "error",
    "Use no more descriptors in one chain than the queue's size.",
  ),
  "indirect-not-negotiated": rule(
    "2.7.5.3.1",
    "fatal",
    "Accept INDIRECT_DESC, or chain the descriptors directly.",
  ),
  "indirect-nested": rule("2.7.5.3.1", "fatal", "List all the buffers in one table."),
  "indirect-with-next": rule(
    "2.7.5.3.1",
    "fatal",
    "Make the indirect descriptor the chain's last; on a packed ring, its only one.",
  ),
  "indirect-length": rule(
    "2.7.5.3",
    "fatal",
    "Give the table's length in bytes, 16 for each descriptor, within the queue's size.",
  ),
  "indirect-flags": rule(
    "2.8.19",
    "error",
    "In a packed ring's indirect table, set no flag but WRITE.",
  ),
};

export const RULES_BY_TOPIC = {
  "Status and features": STATUS_RULES,
  "The configuration space": CONFIG_RULES,
  "Registers": REGISTER_RULES,
  "Setting queues up, and notifying them": QUEUE_RULES,
  "Rings and descriptors": RING_RULES,
};

export const RULES = {
  ...STATUS_RULES,
  ...CONFIG_RULES,
  ...REGISTER_RULES,
  ...QUEUE_RULES,
  ...RING_RULES,
};

export type RuleId = keyof typeof RULES;

/** Where a rule is stated for another layout or transport than the one that the table cites. */
export const OTHER_SECTIONS: Record<"packed" | "mmio" | "legacy", Partial<Record<RuleId, string>>> =
  {
    packed: {
      "queue-size": "2.8.10.1",
      "ring-outside-memory": "2.8.10.1",
      "ring-alignment": "2.8.11",
      "ring-overlap": "2.8.10.1",
      "avail-index": "2.8.17",
      "descriptor-loop": "2.8.17",
      "descriptor-order": "2.8.17",
      "descriptor-in-use": "2.8.16",
      "descriptor-changed": "2.8.16",
      "buffer-outside-memory": "2.8.4",
      "buffer-direction": "2.8.3",
      "chain-too-long": "2.8.17",
      "chain-exceeds-queue": "2.8.17",
      "indirect-not-negotiated": "2.8.19",
      "indirect-nested": "2.8.19",
      "indirect-with-next": "2.8.19",
      "indirect-length": "2.8.7",
    },
    legacy: {
      "status-order": "3.1.2",
      "register-width": "4.1.4.10",
      "register-unknown": "4.1.4.10",
      "register-read-only": "4.1.4.10",
      "no-such-queue": "4.1.4.10",
    },
    mmio: {
      "config-width": "4.2.2.2",
      "register-width": "4.2.2.2",
      "register-unknown": "4.2.2.2",
      "register-read-only": "4.2.2.2",
      "register-write-only": "4.2.2.2",
      "no-such-queue": "4.2.3.2",
      "queue-changed": "4.2.2.2",
      "queue-incomplete": "4.2.3.2",
      "queue-enable-value": "4.2.2",
      "notify-disabled-queue": "4.2.3.2",
    },
  };

/** A broken rule, with the offending values. */
export function breach(rule: RuleId, what: string): Problem {
  return { rule, message: what };
}
