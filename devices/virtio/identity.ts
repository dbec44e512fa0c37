/** Checks the fixed part of a virtio device's definition, and fills in its defaults. */

import { InputError } from "../../runtime/errors.ts";
import { checkOptions, FLAG, NAME, oneOf, type OptionType, wholeNumber } from "../options.ts";
import type {
  QueueDefinition,
  Rule,
  TransportKind,
  VirtioBehavior,
  VirtioIdentity,
  VirtioOptions,
} from "./definition.ts";
import {
  DEFAULT_QUEUE_SIZE,
  FEATURE_WORDS,
  isPowerOfTwo,
  LARGEST_QUEUE_SIZE,
  LEGACY_DEVICES,
} from "./protocol.ts";

export interface Identity {
  readonly id: number;
  readonly type: string;
  readonly options: VirtioOptions;
  readonly queues: readonly QueueDefinition[];
  readonly queueSize: number;
  readonly hasLegacyForm: boolean;
  readonly rules: Readonly<Record<string, Rule>>;
}

const TRANSPORTS: readonly TransportKind[] = [
  "pci",
  "pci-modern",
  "pci-legacy",
  "mmio",
  "mmio-legacy",
  "lguest",
];
/** PCI has device IDs for this many kinds of virtio device. */
const LAST_ID = 63;
const MAX_QUEUES = 1024;
/** Room for a header, some data and a status. */
const SMALLEST_QUEUE_SIZE = 4;

export const VIRTIO_OPTIONS: Record<keyof VirtioOptions, OptionType> = {
  name: NAME,
  transport: oneOf(TRANSPORTS),
  packed: FLAG,
  msix: FLAG,
  queueSize: {
    wanted: `a power of 2 from ${SMALLEST_QUEUE_SIZE} to ${LARGEST_QUEUE_SIZE}`,
    accepts: (size) =>
      wholeNumber(SMALLEST_QUEUE_SIZE, LARGEST_QUEUE_SIZE).accepts(size) &&
      isPowerOfTwo(size as number),
  },
};

const TEXT: OptionType = { wanted: "text", accepts: (value) => typeof value === "string" };

const IDENTITY = {
  ...VIRTIO_OPTIONS,
  type: NAME,
  id: { ...wholeNumber(1, LAST_ID), wanted: `a virtio device ID from 1 to ${LAST_ID}` },
  queues: {
    wanted: `a list of 1 to ${MAX_QUEUES} names`,
    accepts: (queues: unknown) =>
      Array.isArray(queues) && queues.length > 0 && queues.length <= MAX_QUEUES,
  },
  legacy: FLAG,
};

const QUEUE: Record<keyof QueueDefinition, OptionType> = {
  name: TEXT,
  onDemand: FLAG,
  buffers: oneOf(["readable", "writable"]),
  feature: TEXT,
  optional: FLAG,
  polled: FLAG,
  notifiedEarly: FLAG,
};

const RULE: Record<keyof Rule, OptionType> = {
  section: TEXT,
  level: oneOf(["fatal", "error", "warning"]),
  advice: TEXT,
};

export function identify(definition: VirtioIdentity): Identity {
  const { name, transport, packed, msix, queueSize, id, legacy, rules = {} } = definition;
  const { type = name ?? "virtio" } = definition;
  const options = { name, transport, packed, msix, queueSize };
  const given = { ...options, type, id, queues: definition.queues, legacy };
  checkOptions("virtioDevice", given, IDENTITY, ["id", "queues"]);
  const queues = given.queues.map((queue) => typeof queue === "string" ? { name: queue } : queue);
  for (const queue of queues) checkOptions(`a queue of ${type}`, queue, QUEUE, ["name"]);
  for (const [id, rule] of Object.entries(rules)) {
    checkOptions(`the rule ${id}`, rule, RULE, ["section", "level", "advice"]);
  }
  return {
    id,
    type,
    options,
    queues,
    queueSize: queueSize ?? DEFAULT_QUEUE_SIZE,
    hasLegacyForm: legacy ?? id in LEGACY_DEVICES,
    rules,
  };
}

export function checkBehavior({ type, queues }: Identity, behavior: VirtioBehavior): void {
  for (const { name, onDemand } of queues) {
    const [hook, argument] = onDemand
      ? ["available", "supply"] as const
      : ["request", "chain"] as const;
    if (typeof behavior?.[hook] === "function") continue;
    throw new InputError(`the virtio device ${type} needs ${hook}(${argument}) for "${name}"`);
  }
  const bit = wholeNumber(0, 32 * FEATURE_WORDS - 1);
  const [wrong] = Object.entries(behavior.features ?? {}).find(([, at]) => !bit.accepts(at)) ?? [];
  if (wrong) throw new InputError(`the feature ${wrong} of ${type} must be ${bit.wanted}`);
}
