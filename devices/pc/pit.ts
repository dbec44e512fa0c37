/** The 8254 interval timer, and port 0x61, which gates its counter 2 and shows its output. */

import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import { saved } from "../../runtime/saved.ts";
import type { IrqLines } from "./irq-lines.ts";
import { IRQ } from "./layout.ts";
import { PitCounter } from "./pit-counter.ts";
import { mapBytePorts } from "./registers.ts";
import { Ticker } from "./ticker.ts";

const FIRST_PORT = 0x40;
const CONTROL = 3;
const NANOSECONDS_PER_CYCLE = 1e9 / 1_193_182;
const ACCESS_BITS = 0x30;
const READ_BACK = { select: 3, firstCounter: 0x02, noStatus: 0x10, noCount: 0x20 };

const PORT_B = 0x61;
const B = { gate: 0x01, writable: 0x0f, refresh: 0x10, output: 0x20 };
const REFRESH_CYCLES = 18;

/** What a BIOS writes: a tick at 18.2 Hz, memory refresh, and the pitch of its beep. */
const BIOS_SET_UP = [
  { control: 0x36, count: [0, 0] },
  { control: 0x54, count: [REFRESH_CYCLES] },
  { control: 0xb6, count: [0x33, 0x05] },
];

const STATE = saved.object({
  counters: saved.list(saved.unchecked, BIOS_SET_UP.length),
  ticker: saved.unchecked,
  portB: saved.u8,
});

class Pit {
  readonly #counters = [new PitCounter(true), new PitCounter(true), new PitCounter(false)];
  readonly #ticker: Ticker;
  #portB = 0;

  constructor(private readonly vm: Machine, lines: IrqLines) {
    const line = lines.connect(IRQ.timer);
    this.#ticker = new Ticker(vm.clock, {
      wouldNotice: () => lines.wouldNotice(IRQ.timer),
      tick(): void {
        line.set(true);
        line.set(false);
      },
    });
    lines.watch(() => this.#ticker.wake());
    BIOS_SET_UP.forEach(({ control, count }, index) => {
      this.write(CONTROL, control);
      for (const byte of count) this.write(index, byte);
    });
  }

  read(offset: number): number {
    return offset === CONTROL ? 0xff : this.#counters[offset].read(this.#now());
  }

  write(offset: number, value: number): void {
    const index = offset === CONTROL ? value >> 6 : offset;
    this.#ticker.poll();
    const now = this.#now();
    if (index === READ_BACK.select) return this.#readBack(value, now);
    const counter = this.#counters[index];
    if (offset === CONTROL && !(value & ACCESS_BITS)) return counter.latchCount(now);
    if (offset === CONTROL) counter.setControl(value);
    else counter.write(value, now);
    if (index === 0) this.#scheduleInterrupt(now);
  }

  readPortB(): number {
    const now = this.#now();
    const refresh = Math.floor(now / REFRESH_CYCLES) % 2 ? B.refresh : 0;
    return this.#portB | refresh | (this.#counters[2].output(now) ? B.output : 0);
  }

  writePortB(value: number): void {
    this.#portB = value & B.writable;
    this.#counters[2].setGate((value & B.gate) !== 0, this.#now());
  }

  save(): unknown {
    return {
      counters: this.#counters.map((counter) => counter.save()),
      ticker: this.#ticker.save(),
      portB: this.#portB,
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.#counters.forEach((counter, index) => counter.restore(state.counters[index]));
    this.#ticker.restore(state.ticker);
    this.#portB = state.portB;
  }

  describe(): unknown {
    return { counters: this.#counters.map((counter) => counter.describe(this.#now())) };
  }

  #now(): number {
    return Math.floor(this.vm.clock.now() / NANOSECONDS_PER_CYCLE);
  }

  #readBack(command: number, now: number): void {
    this.#counters.forEach((counter, index) => {
      if (!(command & READ_BACK.firstCounter << index)) return;
      if (!(command & READ_BACK.noCount)) counter.latchCount(now);
      if (!(command & READ_BACK.noStatus)) counter.latchStatus(now);
    });
  }

  #scheduleInterrupt(now: number): void {
    const rise = this.#counters[0].nextRise(now);
    if (!rise) return this.#ticker.stop();
    const period = rise.period && rise.period * NANOSECONDS_PER_CYCLE;
    this.#ticker.start(rise.at * NANOSECONDS_PER_CYCLE, period);
  }
}

export const pit: Module = defineModule({
  name: "pit",
  needs: ["irq-lines"],
  setup(vm: Machine): ModuleInstance {
    const chip = new Pit(vm, vm.service<IrqLines>("irq-lines"));
    mapBytePorts(vm.bus, FIRST_PORT, CONTROL + 1, chip);
    mapBytePorts(vm.bus, PORT_B, 1, {
      read: () => chip.readPortB(),
      write: (_, value) => chip.writePortB(value),
    });
    return chip;
  },
});
