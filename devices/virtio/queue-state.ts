/** What a queue remembers, in the form in which a snapshot keeps it. */

import { saved, type Shape } from "../../runtime/saved.ts";
import { LARGEST_QUEUE_SIZE } from "./protocol.ts";
import { AREAS, type Cursor, type Offer, type Ring, type RingSetup } from "./ring.ts";

/** How many used chains the inspector can still show, and how much of what each held. */
export const HISTORY = 32;
export const EXCERPT = 256;

/** A used chain, with the first bytes of both its runs. */
export interface UsedChain {
  readonly offer: Offer;
  readonly length: number;
  readonly request: Uint8Array;
  readonly answer: Uint8Array;
}

export interface QueueState {
  readonly setup: RingSetup;
  /** The areas whose addresses the driver has yet to write. */
  unset: typeof AREAS[number][] | undefined;
  /** Undefined until the queue is enabled. */
  layout: Ring["layout"] | undefined;
  readonly cursor: Cursor;
  /** The driver has notified or the device has asked, and the ring has yet to be read. */
  isDue: boolean;
  /** The driver has reset this queue alone, so it may enable it after DRIVER_OK. */
  wasReset: boolean;
  /** The ticket of the youngest request that has gone back, or -1. */
  youngestUsed: number | undefined;
  /** What became of the interrupt for the last used chain. */
  lastInterrupt: "sent" | "suppressed" | "lost";
  /** What the driver wished for at the time. */
  lastWish: ReturnType<Ring["wish"]> | undefined;
  readonly counts: { notifications: number; used: number; interrupts: number };
  readonly history: UsedChain[];
}

export function blankQueue(size: number): QueueState {
  return {
    setup: { size, descriptorArea: 0, driverArea: 0, deviceArea: 0 },
    unset: [...AREAS],
    layout: undefined,
    cursor: { avail: 0, used: 0, published: 0 },
    isDue: false,
    wasReset: false,
    youngestUsed: -1,
    lastInterrupt: "sent",
    lastWish: undefined,
    counts: { notifications: 0, used: 0, interrupts: 0 },
    history: [],
  };
}

const { count, flag, list, number, object, u16, u32 } = saved;

const OFFER = object({
  head: u16,
  buffers: list(object({ address: number, length: u32, writable: flag })),
  descriptors: list(u16, 1, LARGEST_QUEUE_SIZE),
  indirect: flag,
});
const WISH: Shape<ReturnType<Ring["wish"]>> = (wish, place) =>
  typeof wish === "number" ? u16(wish, place) : saved.oneOf("on", "off")(wish, place);
const EXCERPT_BYTES = saved.bytes(0, EXCERPT);

/** It serves as the copy on the way out, as well as the check on the way in. */
export const SAVED_QUEUE = object({
  state: object({
    setup: object({ size: u32, descriptorArea: number, driverArea: number, deviceArea: number }),
    unset: saved.optional(list(saved.oneOf(...AREAS), 0, AREAS.length)),
    layout: saved.optional(saved.oneOf("split", "packed")),
    cursor: object({ avail: u16, used: u16, published: u16 }),
    isDue: flag,
    wasReset: flag,
    youngestUsed: saved.optional(number),
    lastInterrupt: saved.oneOf("sent", "suppressed", "lost"),
    lastWish: saved.optional(WISH),
    counts: object({ notifications: count, used: count, interrupts: count }),
    history: list(
      object({ offer: OFFER, length: u32, request: EXCERPT_BYTES, answer: EXCERPT_BYTES }),
      0,
      HISTORY,
    ),
  }),
  nextTicket: count,
  requests: list(object({ ticket: count, offer: OFFER, taken: flag }), 0, LARGEST_QUEUE_SIZE),
});
