/** The pc board around a clock that a test moves by hand, and a CPU that is only its pins. */

import { pcBoard } from "../../devices/pc/board.ts";
import type { Module } from "../../runtime/module.ts";
import type { InterruptController, Msr } from "../../runtime/roles.ts";
import { fakeMachine } from "../support/machine.ts";

export const MS = 1e6;
export const SECOND = 1e9;
export const START_DATE = Date.UTC(2031, 11, 31, 23, 59, 58);
export const LAPIC = 0xfee00000;
export const IOAPIC = 0xfec00000;

class ManualClock {
  time = 0;
  armed = new Map<() => void, number>();
  now = () => this.time;
  wallTime = () => START_DATE + Math.floor(this.time / MS);
  timer = (callback: () => void) => ({
    set: (deadline: number) => void this.armed.set(callback, deadline),
    cancel: () => void this.armed.delete(callback),
  });

  /** Calls `afterEach` once each timer has fired, as a guest would get to run. */
  advance(duration: number, afterEach = () => {}) {
    const end = this.time + duration;
    for (;;) {
      const [callback, deadline] = [...this.armed].sort((a, b) => a[1] - b[1])[0] ?? [];
      if (!callback || deadline > end) break;
      this.time = Math.max(this.time, deadline);
      this.armed.delete(callback);
      callback();
      afterEach();
    }
    this.time = end;
  }
}

export type Board = Awaited<ReturnType<typeof board>>;

export async function board(extras: Module[] = []) {
  const clock = new ManualClock();
  const pins = { intr: false, nmis: 0 };
  const msrs = new Map<number, Msr>();
  const wiring: Module = {
    name: "test-wiring",
    setup(vm) {
      Object.defineProperty(vm, "clock", { value: clock });
      vm.cpu.setInterruptLine = (raised) => void (pins.intr = raised);
      vm.cpu.raiseNmi = () => void pins.nmis++;
      vm.cpu.defineMsr = (index, msr) => void msrs.set(index, msr);
    },
  };
  const vm = await fakeMachine({ modules: [wiring, ...pcBoard(), ...extras] });
  const interrupts = vm.service<InterruptController>("interrupts");
  const inb = (port: number) => vm.bus.in(port, 1);
  const outb = (port: number, ...bytes: number[]) => bytes.forEach((b) => vm.bus.out(port, 1, b));
  const lapic = {
    read: (offset: number) => vm.bus.read(LAPIC + offset, 4),
    write: (offset: number, value: number) => vm.bus.write(LAPIC + offset, 4, value),
  };
  const ioapic = {
    read: (index: number) => (vm.bus.write(IOAPIC, 4, index), vm.bus.read(IOAPIC + 0x10, 4)),
    write(index: number, value: number) {
      vm.bus.write(IOAPIC, 4, index);
      vm.bus.write(IOAPIC + 0x10, 4, value);
    },
  };
  /** The vector that the CPU would take now, if any. */
  const take = () => pins.intr ? interrupts.acknowledge() : undefined;
  const endInterrupt = () => {
    outb(0xa0, 0x20);
    outb(0x20, 0x20);
    lapic.write(0xb0, 0);
  };
  return {
    ...{ vm, clock, pins, msrs, interrupts, inb, outb, lapic, ioapic, take, endInterrupt },
    /** Puts lines 0 to 15 at vectors 32 to 47, and unmasks only the given ones. */
    usePic(lines: number[], icw4 = 1) {
      const mask = ~lines.reduce((bits, line) => bits | 1 << line, 1 << 2);
      outb(0x20, 0x11);
      outb(0x21, 32, 4, icw4, mask & 0xff);
      outb(0xa0, 0x11);
      outb(0xa1, 40, 2, icw4, mask >> 8 & 0xff);
    },
    /** Takes and ends interrupts until there are none, or plainly too many. */
    drain(handler = () => {}) {
      const vectors = [];
      while (pins.intr && vectors.length < 1000) {
        vectors.push(take());
        handler();
        endInterrupt();
      }
      return vectors;
    },
    [Symbol.asyncDispose]: () => vm[Symbol.asyncDispose](),
  };
}

/** A seeded source of whole numbers below a limit. */
export function randomNumbers(seed: number) {
  return (limit: number) => {
    seed = Math.imul(seed, 1664525) + 1013904223 >>> 0;
    return Math.floor(seed / 2 ** 32 * limit);
  };
}
