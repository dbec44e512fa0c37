/** The MC146818 real-time clock, and the CMOS memory in which a BIOS notes the size of RAM. */

import { hex } from "../../runtime/format.ts";
import type { Clock, Machine, Timer } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { InterruptController, InterruptLine } from "../../runtime/roles.ts";
import { saved } from "../../runtime/saved.ts";
import { u16 } from "../bytes.ts";
import { IRQ, PORT } from "./layout.ts";
import { mapBytePorts } from "./registers.ts";
import { type DateFormat, isDateRegister, loadDate, nextAlarm, storeDate } from "./rtc-calendar.ts";

const CMOS_SIZE = 128;
const REGISTER = { a: 0x0a, b: 0x0b, c: 0x0c, d: 0x0d };
const A = { rate: 0x0f, divider: 0x70, dividerRuns: 0x20, updating: 0x80, fromBios: 0x26 };
const B = { hours24: 0x02, binary: 0x04, set: 0x80 };
/** The flags of register C, and their enable bits in register B. */
const EVENT = { update: 0x10, alarm: 0x20, periodic: 0x40 };
const C_INTERRUPT = 0x80;
const D_VALID = 0x80;

const SECOND = 1e9;
const CRYSTAL_HZ = 32_768;
/** In seconds: beyond any date that the registers can hold. */
const LAST_DATE = 1e12;
const UPDATE_WARNING = 244_000;

const CMOS = { equipment: 0x14, baseKib: 0x15, highKib: [0x17, 0x30], above16Mib: 0x34 };
const CHECKSUM = { from: 0x10, at: 0x2e };
const HAS_FPU_AND_KEYBOARD = 0x06;

const STATE = saved.object({
  cmos: saved.bytes(CMOS_SIZE),
  index: saved.int(0, CMOS_SIZE - 1),
  origin: saved.finite(),
  dateAtOrigin: saved.int(-LAST_DATE, LAST_DATE),
  seenUpTo: saved.count,
  deadline: saved.deadline,
  wallTime: saved.count,
});

class Rtc {
  readonly cmos = new Uint8Array(CMOS_SIZE);
  readonly #timer: Timer;
  #index = 0;
  /** The guest time at which the divider was at zero. Its seconds count from there. */
  #origin: number;
  /** The date at that time. */
  #dateAtOrigin: number;
  /** Register C holds the events up to this time on the divider. */
  #seenUpTo: number;

  constructor(private readonly clock: Clock, private readonly line: InterruptLine) {
    this.#timer = clock.timer(() => {
      this.#catchUp();
      this.#schedule();
    });
    const wallTime = clock.wallTime();
    this.#dateAtOrigin = Math.floor(wallTime / 1000);
    this.#seenUpTo = Math.floor((wallTime - this.#dateAtOrigin * 1000) * 1e6);
    this.#origin = clock.now() - this.#seenUpTo;
    this.cmos.set([A.fromBios, B.hours24, 0, D_VALID], REGISTER.a);
    this.#showDate();
  }

  read(offset: number): number {
    if (offset === 0) return 0xff;
    this.#catchUp();
    const value = this.cmos[this.#index];
    if (this.#index === REGISTER.c) {
      this.cmos[REGISTER.c] = 0;
      this.#schedule();
    }
    const updatesSoon = this.#updates && this.#seenUpTo % SECOND >= SECOND - UPDATE_WARNING;
    return this.#index === REGISTER.a && updatesSoon ? value | A.updating : value;
  }

  write(offset: number, value: number): void {
    // The top bit of the index masks the board's NMI sources, of which there are none.
    if (offset === 0) this.#index = value % CMOS_SIZE;
    else if (this.#index !== REGISTER.c && this.#index !== REGISTER.d) this.#store(value);
  }

  save(): unknown {
    return {
      cmos: this.cmos.slice(),
      index: this.#index,
      origin: this.#origin,
      dateAtOrigin: this.#dateAtOrigin,
      seenUpTo: this.#seenUpTo,
      deadline: this.#timer.deadline,
      wallTime: this.clock.wallTime(),
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.cmos.set(state.cmos);
    this.#index = state.index;
    this.#origin = state.origin;
    this.#dateAtOrigin = state.dateAtOrigin;
    this.#seenUpTo = state.seenUpTo;
    this.#timer.set(state.deadline);
    this.#skip(Math.round((this.clock.wallTime() - state.wallTime) / 1000));
  }

  describe(): unknown {
    const date = this.#updates ? this.#dateAt(this.#now()) : loadDate(this.cmos, this.#format);
    const [a, b, c] = [...this.cmos.subarray(REGISTER.a)].map((byte) => hex(byte, 2));
    return { date: new Date(date * 1000).toISOString(), a, b, c };
  }

  get #dividerRuns(): boolean {
    return (this.cmos[REGISTER.a] & A.divider) <= A.dividerRuns;
  }

  get #updates(): boolean {
    return this.#dividerRuns && !(this.cmos[REGISTER.b] & B.set);
  }

  get #format(): DateFormat {
    const b = this.cmos[REGISTER.b];
    return { binary: (b & B.binary) !== 0, hours24: (b & B.hours24) !== 0 };
  }

  #now(): number {
    return this.clock.now() - this.#origin;
  }

  #dateAt(time: number): number {
    return this.#dateAtOrigin + Math.floor(time / SECOND);
  }

  /** The clock has run on its battery while the machine was a snapshot. */
  #skip(seconds: number): void {
    if (seconds === 0 || !this.#updates) return;
    this.#dateAtOrigin += seconds;
    this.#showDate();
    if (this.#timer.deadline !== undefined) this.#timer.set(this.clock.now());
  }

  #store(value: number): void {
    this.#catchUp();
    const index = this.#index;
    const dividerRan = this.#dividerRuns;
    const updated = this.#updates;
    if (index === REGISTER.a) value &= ~A.updating;
    if (index === REGISTER.b && value & B.set) value &= ~EVENT.update;
    this.cmos[index] = value;
    if (this.#dividerRuns && !dividerRan) {
      // The first update comes half a second after the divider leaves reset.
      this.#seenUpTo = SECOND / 2;
      this.#origin = this.clock.now() - this.#seenUpTo;
    }
    if (!updated || isDateRegister(index)) {
      this.#dateAtOrigin = loadDate(this.cmos, this.#format) - Math.floor(this.#seenUpTo / SECOND);
    }
    if (index === REGISTER.b && updated) this.#showDate();
    this.#schedule();
  }

  /** When, on the divider, an event next happens that register C does not hold yet. */
  #next(event: number): number {
    const after = (period: number): number => (Math.floor(this.#seenUpTo / period) + 1) * period;
    if (event === EVENT.periodic) {
      const rate = this.cmos[REGISTER.a] & A.rate;
      if (rate === 0 || !this.#dividerRuns) return Infinity;
      // With this crystal, rates 1 and 2 are the same as 8 and 9.
      return after(2 ** (rate <= 2 ? rate + 6 : rate - 1) * SECOND / CRYSTAL_HZ);
    }
    if (!this.#updates) return Infinity;
    if (event === EVENT.update) return after(SECOND);
    const alarm = nextAlarm(this.cmos, this.#dateAt(this.#seenUpTo), this.#format);
    return (alarm - this.#dateAtOrigin) * SECOND;
  }

  #catchUp(): void {
    const now = this.#now();
    const hasUpdated = this.#next(EVENT.update) <= now;
    if (this.#next(EVENT.periodic) <= now) this.cmos[REGISTER.c] |= EVENT.periodic;
    if (hasUpdated) {
      this.cmos[REGISTER.c] |= EVENT.update | (this.#next(EVENT.alarm) <= now ? EVENT.alarm : 0);
    }
    this.#seenUpTo = now;
    if (hasUpdated) this.#showDate();
    this.#driveLine();
  }

  #showDate(): void {
    storeDate(this.cmos, this.#dateAt(this.#seenUpTo), this.#format);
  }

  #driveLine(): boolean {
    const flags = this.cmos[REGISTER.c] & ~C_INTERRUPT;
    const high = (flags & this.cmos[REGISTER.b]) !== 0;
    this.cmos[REGISTER.c] = flags | (high ? C_INTERRUPT : 0);
    this.line.set(high);
    return high;
  }

  /** While the line is high, nothing more can be seen until the guest reads register C. */
  #schedule(): void {
    const awaited = this.#driveLine() ? 0 : this.cmos[REGISTER.b];
    const times = Object.values(EVENT).filter((event) => awaited & event).map((e) => this.#next(e));
    const next = Math.min(...times);
    if (next === Infinity) this.#timer.cancel();
    else this.#timer.set(Math.ceil(this.#origin + next));
  }
}

function noteEquipment(cmos: Uint8Array, ramSize: number): void {
  const kibAbove = (mib: number): number => Math.max(0, Math.floor(ramSize / 1024) - mib * 1024);
  cmos[CMOS.equipment] = HAS_FPU_AND_KEYBOARD;
  cmos.set(u16(640), CMOS.baseKib);
  for (const index of CMOS.highKib) cmos.set(u16(Math.min(kibAbove(1), 0xffff)), index);
  cmos.set(u16(kibAbove(16) >> 6), CMOS.above16Mib);
  const sum = cmos.subarray(CHECKSUM.from, CHECKSUM.at).reduce((total, byte) => total + byte, 0);
  cmos.set(u16(sum).reverse(), CHECKSUM.at);
}

export const rtc: Module = defineModule({
  name: "rtc",
  needs: ["interrupts"],
  setup(vm: Machine): ModuleInstance {
    const chip = new Rtc(vm.clock, vm.service<InterruptController>("interrupts").connect(IRQ.rtc));
    noteEquipment(chip.cmos, vm.memory.size);
    mapBytePorts(vm.bus, PORT.rtc, 2, chip);
    return chip;
  },
});
