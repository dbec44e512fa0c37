/** The local APIC's registers: where they lie, how they start, and how a snapshot holds them. */

import { saved } from "../../runtime/saved.ts";
import { setBits, withBits } from "../bytes.ts";
import { ACTIVE_LOW, DELIVERY_MODE, LEVEL_TRIGGERED, MASKED, VECTOR } from "./apic-message.ts";
import { LOCAL_APIC } from "./layout.ts";

export const REGISTER = {
  id: 0x20,
  version: 0x30,
  taskPriority: 0x80,
  processorPriority: 0xa0,
  eoi: 0xb0,
  logicalDestination: 0xd0,
  destinationFormat: 0xe0,
  spurious: 0xf0,
  inService: 0x100,
  triggerMode: 0x180,
  requests: 0x200,
  errorStatus: 0x280,
  commandLow: 0x300,
  commandHigh: 0x310,
  lvt: 0x320,
  initialCount: 0x380,
  currentCount: 0x390,
  divide: 0x3e0,
} as const;

export const LVT = { timer: 0, thermal: 1, performance: 2, lint0: 3, lint1: 4, error: 5 } as const;
export const TIMER_PERIODIC = 1 << 17;
const PIN_BITS = DELIVERY_MODE | ACTIVE_LOW | LEVEL_TRIGGERED;
export const LVT_WRITABLE = [TIMER_PERIODIC, DELIVERY_MODE, DELIVERY_MODE, PIN_BITS, PIN_BITS, 0]
  .map((bits) => bits | VECTOR | MASKED);

export const FLAT_MODEL = 0xf;

/** A bit for each of the 256 vectors. */
class VectorSet {
  readonly words = new Uint32Array(8);

  has(vector: number): boolean {
    return (this.words[vector >> 5] >>> vector & 1) !== 0;
  }

  set(vector: number, on: boolean): void {
    this.words[vector >> 5] = withBits(this.words[vector >> 5], 1 << vector, on);
  }

  /** Zero if it is empty. */
  highest(): number {
    for (let word = this.words.length - 1; word >= 0; word--) {
      if (this.words[word]) return word * 32 + 31 - Math.clz32(this.words[word]);
    }
    return 0;
  }

  list(): number[] {
    return [...this.words].flatMap((bits, word) => setBits(bits).map((bit) => word * 32 + bit));
  }
}

/** The registers as they are after a reset. */
export class State {
  id: number = LOCAL_APIC.id;
  taskPriority = 0;
  logicalId = 0;
  model = FLAT_MODEL;
  spurious = VECTOR;
  /** Errors gather unseen until the guest writes the error status register. */
  newErrors = 0;
  errorStatus = 0;
  command = 0;
  commandDestination = 0;
  readonly lvt = LVT_WRITABLE.map(() => MASKED);
  readonly requests = new VectorSet();
  readonly inService = new VectorSet();
  readonly levelTriggered = new VectorSet();
}

export const SAVED_REGISTERS = saved.object({
  id: saved.u8,
  taskPriority: saved.u8,
  logicalId: saved.u8,
  model: saved.u8,
  spurious: saved.u16,
  newErrors: saved.u8,
  errorStatus: saved.u8,
  command: saved.u32,
  commandDestination: saved.u8,
  lvt: saved.list(saved.u32, LVT_WRITABLE.length),
});
const VECTORS = saved.list(saved.u8, 0, 256);
export const SAVED = saved.object({
  base: saved.u32,
  registers: SAVED_REGISTERS,
  requests: VECTORS,
  inService: VECTORS,
  levelTriggered: VECTORS,
  timer: saved.unchecked,
});
export const VECTOR_SETS = ["requests", "inService", "levelTriggered"] as const;
