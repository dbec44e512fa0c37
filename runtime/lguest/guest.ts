/**
 * The Host's hold on the Guest: how it reads the Guest's memory, and how it kills it.
 *
 * No hypercall returns an error. Only a kernel can make one, and a kernel that asks for nonsense
 * is past helping, so the Host kills it and says why. That spares the Guest from ever checking.
 */

import { Flag } from "../cpu/x86.ts";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import { type Abi, type DataFields, OLD_ABI } from "./abi.ts";

/** The service `launcher`: what the Host needs to know of the Guest's devices. */
export interface Launcher {
  /** Where the last device's memory or registers end. The Guest may map nothing beyond. */
  readonly end: number;
  /** Serves the NOTIFY hypercall, which only 2.6.24 has. */
  notify?(address: number): void;
}

/** Unwinds whatever the Host was doing for a Guest that has just died. */
class Killed extends Error {}

/** Does something that may kill the Guest. If it does, the answer is undefined. */
export function unlessKilled<Result>(action: () => Result): Result | undefined {
  try {
    return action();
  } catch (error) {
    if (error instanceof Killed) return undefined;
    throw error;
  }
}

export class Guest {
  /** The physical address of `lguest_data`, once the Guest has told us. */
  dataAddress: number | undefined;
  counters = {
    exits: 0,
    batchedHypercalls: 0,
    shadowFaults: 0,
    directTraps: 0,
    reflectedTraps: 0,
    interrupts: 0,
    emulated: 0,
  };

  constructor(readonly vm: Machine, readonly abi: Abi) {}

  get isInitialized(): boolean {
    return this.dataAddress !== undefined;
  }

  get launcher(): Launcher {
    return this.vm.service("launcher");
  }

  /**
   * The Guest's interrupt flag. The CPU's own stays set, as ring 1 cannot change it. The Guest
   * stores whole images of EFLAGS here, so only that one bit counts.
   */
  get irqEnabled(): boolean {
    return (this.get("irqEnabled") & Flag.IF) !== 0;
  }

  set irqEnabled(enabled: boolean) {
    this.set("irqEnabled", enabled ? Flag.IF : 0);
  }

  /** The messages are the original's, word for word, so that a search for one finds its tour. */
  kill(reason: string): never {
    this.vm.stop("crash", reason);
    throw new Killed(reason);
  }

  /** Whether the Guest may ask the Host to touch a range. 2.6.24 could not use the last byte. */
  owns(address: number, length: number): boolean {
    return this.vm.memory.contains(address, this.abi === OLD_ABI ? length + 1 : length);
  }

  checkReadable(address: number, length: number): void {
    if (!this.owns(address, length)) this.kill(`bad read address ${hex(address)} len ${length}`);
  }

  read(address: number, length: number): Uint8Array {
    this.checkReadable(address, length);
    return this.vm.memory.read(address, length);
  }

  /** A word of `lguest_data`, whose range INIT has checked. One that is not there reads as 0. */
  get(field: keyof DataFields): number {
    const address = this.addressOf(field);
    return address === undefined ? 0 : this.vm.memory.readInt(address, 4);
  }

  set(field: keyof DataFields, value: number): void {
    const address = this.addressOf(field);
    if (address !== undefined) this.vm.memory.writeInt(address, 4, value);
  }

  /** Undefined before INIT, and for a field that this ABI lacks. */
  addressOf(field: keyof DataFields): number | undefined {
    const offset = this.abi.fields[field];
    if (this.dataAddress === undefined || offset === undefined) return undefined;
    return this.dataAddress + offset;
  }
}
