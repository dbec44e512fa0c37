/** What a queue needs from a ring, whatever its layout. */

import type { QueueInfo } from "../../runtime/machine.ts";
import type { Problem } from "./rules.ts";

export interface Buffer {
  readonly address: number;
  readonly length: number;
  readonly writable: boolean;
}

/** A chain that the driver has offered. With a problem, `buffers` is as far as it makes sense. */
export interface Offer {
  readonly head: number;
  readonly buffers: readonly Buffer[];
  readonly problem?: Problem;
}

/** The driver's choices for a queue. The three areas go by their names in section 2.6. */
export interface RingSetup {
  size: number;
  descriptorArea: number;
  driverArea: number;
  deviceArea: number;
}

/** Only `take` and `putUsed` change anything. */
export interface Ring {
  readonly layout: QueueInfo["layout"];
  readonly availIndex: number;
  readonly usedIndex: number;
  /** How many chains wait to be taken, by the driver's word. */
  waiting(): number;
  /** A waiting chain; 0 is the oldest. */
  peek(position: number): Offer;
  /** Moves past the oldest waiting chain. */
  take(): void;
  putUsed(head: number, length: number): void;
  /** Whether the driver wants an interrupt for the next chain that is used. */
  wantsInterrupt(): boolean;
}
