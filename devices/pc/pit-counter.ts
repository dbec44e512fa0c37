/**
 * One counter of the 8254. Nothing runs: count and output are worked out from the time, which is
 * measured in cycles of the chip's own clock.
 */

import { saved } from "../../runtime/saved.ts";
import { fromBcd, toBcd } from "./bcd.ts";

const MODE = {
  terminalCount: 0,
  oneShot: 1,
  rate: 2,
  squareWave: 3,
  softwareStrobe: 4,
  hardwareStrobe: 5,
} as const;
const ACCESS = { low: 1, high: 2, both: 3 };
const CONTROL_BITS = 0x3f;
const CONTROL_BCD = 1;
const STATUS = { nullCount: 0x40, output: 0x80 };

/** A count that was, or will be, loaded into the counting element at the cycle `start`. */
interface Run {
  readonly count: number;
  readonly start: number;
}

const COUNT = saved.int(1, 0x1_0000);
const RUN = saved.optional(saved.object({ count: COUNT, start: saved.count }));
const STATE = saved.object({
  gate: saved.flag,
  control: saved.int(0, CONTROL_BITS),
  register: saved.optional(COUNT),
  isLoaded: saved.flag,
  run: RUN,
  nextRun: RUN,
  heldAt: saved.optional(saved.count),
  lowByteWritten: saved.optional(saved.u8),
  readsHighByte: saved.flag,
  latchedCount: saved.list(saved.u8, 0, 2),
  latchedStatus: saved.optional(saved.u8),
});

export class PitCounter {
  #control = 0;
  /** The count last written. */
  #register: number | undefined;
  #isLoaded = false;
  #run: Run | undefined;
  /** In the periodic modes a new count waits for the end of the cycle. */
  #nextRun: Run | undefined;
  /** The cycle at which a low gate stopped the count. */
  #heldAt: number | undefined;
  #lowByteWritten: number | undefined;
  #readsHighByte = false;
  #latchedCount: number[] = [];
  #latchedStatus: number | undefined;

  constructor(private gate: boolean) {}

  setControl(control: number): void {
    this.#control = control & CONTROL_BITS;
    this.#register = this.#run = this.#nextRun = undefined;
    this.#lowByteWritten = this.#latchedStatus = undefined;
    this.#latchedCount = [];
    this.#isLoaded = this.#readsHighByte = false;
  }

  setGate(high: boolean, now: number): void {
    if (high === this.gate) return;
    this.gate = high;
    const run = this.#currentRun(now);
    if (!high) {
      this.#nextRun = undefined;
      if (!this.#isTriggered) this.#heldAt = now;
    } else if (this.#isTriggered || this.#isPeriodic) {
      this.#load(now);
    } else if (run) {
      this.#run = { count: run.count, start: now - this.#elapsed(run, now) };
      this.#heldAt = undefined;
    }
  }

  latchCount(now: number): void {
    if (this.#latchedCount.length > 0) return;
    const count = this.#count(now);
    if (this.#access & ACCESS.low) this.#latchedCount.push(count & 0xff);
    if (this.#access & ACCESS.high) this.#latchedCount.push(count >> 8);
  }

  latchStatus(now: number): void {
    const output = this.output(now) ? STATUS.output : 0;
    this.#latchedStatus ??= output | (this.#isLoaded ? 0 : STATUS.nullCount) | this.#control;
  }

  read(now: number): number {
    const latched = this.#latchedStatus ?? this.#latchedCount.shift();
    this.#latchedStatus = undefined;
    if (latched !== undefined) return latched;
    const high = this.#access === ACCESS.high || this.#readsHighByte;
    if (this.#access === ACCESS.both) this.#readsHighByte = !high;
    return high ? this.#count(now) >> 8 : this.#count(now) & 0xff;
  }

  write(byte: number, now: number): void {
    if (this.#access === ACCESS.both && this.#lowByteWritten === undefined) {
      this.#lowByteWritten = byte;
      if (this.#mode === MODE.terminalCount) this.#run = undefined;
      return;
    }
    const written = this.#access === ACCESS.low ? byte : byte << 8 | (this.#lowByteWritten ?? 0);
    const count = (this.#control & CONTROL_BCD ? fromBcd(written) : written) || this.#modulus;
    const run = this.#currentRun(now);
    this.#lowByteWritten = undefined;
    this.#register = count;
    this.#isLoaded = false;
    if (this.#isPeriodic && run && this.gate) {
      this.#nextRun = { count, start: this.#endOfCycle(run, now) };
    } else if (!this.#isTriggered) this.#load(now);
  }

  output(now: number): boolean {
    const run = this.#currentRun(now);
    if (!run) return this.#mode !== MODE.terminalCount;
    const elapsed = this.#elapsed(run, now);
    switch (this.#mode) {
      case MODE.terminalCount:
      case MODE.oneShot:
        return elapsed >= run.count;
      case MODE.rate:
        return !this.gate || elapsed % run.count !== run.count - 1;
      case MODE.squareWave:
        return !this.gate || elapsed % run.count < run.count / 2;
      default:
        return elapsed !== run.count;
    }
  }

  /** When the output next rises, and how often after that, if the gate stays high. */
  nextRise(now: number): { at: number; period?: number } | undefined {
    const run = this.#currentRun(now);
    if (!run) return undefined;
    if (this.#isPeriodic) return { at: this.#endOfCycle(run, now), period: this.#register };
    const at = run.start + run.count + (this.#mode >= MODE.softwareStrobe ? 1 : 0);
    return at > now ? { at } : undefined;
  }

  save(): unknown {
    return {
      gate: this.gate,
      control: this.#control,
      register: this.#register,
      isLoaded: this.#isLoaded,
      run: this.#run,
      nextRun: this.#nextRun,
      heldAt: this.#heldAt,
      lowByteWritten: this.#lowByteWritten,
      readsHighByte: this.#readsHighByte,
      latchedCount: [...this.#latchedCount],
      latchedStatus: this.#latchedStatus,
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.gate = state.gate;
    this.#control = state.control;
    this.#register = state.register;
    this.#isLoaded = state.isLoaded;
    this.#run = state.run;
    this.#nextRun = state.nextRun;
    this.#heldAt = state.heldAt;
    this.#lowByteWritten = state.lowByteWritten;
    this.#readsHighByte = state.readsHighByte;
    this.#latchedCount = state.latchedCount;
    this.#latchedStatus = state.latchedStatus;
  }

  describe(now: number): unknown {
    const output = this.output(now);
    const count = this.#count(now);
    return { mode: this.#mode, initialCount: this.#register, count, gate: this.gate, output };
  }

  /** Modes 6 and 7 are other names for 2 and 3. */
  get #mode(): number {
    const mode = this.#control >> 1 & 7;
    return mode > MODE.hardwareStrobe ? mode - 4 : mode;
  }

  get #access(): number {
    return this.#control >> 4;
  }

  get #modulus(): number {
    return this.#control & CONTROL_BCD ? 10_000 : 0x1_0000;
  }

  get #isPeriodic(): boolean {
    return this.#mode === MODE.rate || this.#mode === MODE.squareWave;
  }

  /** Whether the gate starts the count, and cannot stop it. */
  get #isTriggered(): boolean {
    return this.#mode === MODE.oneShot || this.#mode === MODE.hardwareStrobe;
  }

  #load(now: number): void {
    if (this.#register === undefined) return;
    this.#run = { count: this.#register, start: now };
    this.#heldAt = this.gate ? undefined : now;
    this.#isLoaded = true;
  }

  #currentRun(now: number): Run | undefined {
    if (this.#nextRun && now >= this.#nextRun.start) {
      this.#run = this.#nextRun;
      this.#nextRun = undefined;
      this.#isLoaded = true;
    }
    return this.#run;
  }

  #elapsed(run: Run, now: number): number {
    return (this.#heldAt ?? now) - run.start;
  }

  #endOfCycle(run: Run, now: number): number {
    return now + run.count - this.#elapsed(run, now) % run.count;
  }

  /** As the guest reads it. */
  #count(now: number): number {
    const run = this.#currentRun(now);
    const left = run ? this.#left(run.count, this.#elapsed(run, now)) : this.#register ?? 0;
    const count = (left % this.#modulus + this.#modulus) % this.#modulus;
    return this.#control & CONTROL_BCD ? toBcd(count) : count;
  }

  #left(count: number, elapsed: number): number {
    if (!this.#isPeriodic) return count - elapsed;
    if (this.#mode === MODE.rate) return count - elapsed % count;
    // A square wave counts down by twos, once for each half.
    return (count & ~1) - 2 * (elapsed % count % Math.ceil(count / 2));
  }
}
