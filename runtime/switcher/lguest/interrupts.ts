/**
 * Virtual interrupts, and the clock that raises the first of them.
 *
 * There is no controller to program. Each line has a bit that says it is pending, and the Guest has
 * a bit to block it and a flag to hold off all of them. Nothing is acknowledged.
 *
 * The Guest lifts those bars with plain stores, which the Host does not see. So while an interrupt
 * is held back, the Host has to keep looking.
 */

import { NS_PER_MS } from "../../clock.ts";
import { bitIndex, Flag } from "../../cpu/x86.ts";
import { FIRST_IRQ_VECTOR } from "../../lguest/abi.ts";
import type { Guest } from "../../lguest/guest.ts";
import type { Timer } from "../../machine.ts";
import type { InterruptController, InterruptLine } from "../../roles.ts";
import { saved } from "../../saved.ts";
import type { Traps } from "./traps.ts";

const LINE_COUNT = 32;
const TIMER_LINE = 0;
const MS_PER_SECOND = 1000;

/**
 * How many instructions pass between looks. The wait grows, so that a line which is blocked for
 * good costs next to nothing. It is counted, not timed, so that a run can be repeated.
 */
const SHORTEST_WAIT = 63, LONGEST_WAIT = 0x7fff;

const STATE = saved.object({
  pending: saved.u32,
  haltedAt: saved.optional(saved.u32),
  noirq: saved.object({ start: saved.u32, end: saved.count }),
  lookAt: saved.count,
  wait: saved.int(SHORTEST_WAIT, LONGEST_WAIT),
  deadline: saved.deadline,
  levels: saved.list(saved.flag),
});

export class Interrupts implements InterruptController {
  readonly lineCount = LINE_COUNT;
  /** A bit for each line. */
  pending = 0;
  /**
   * The Guest cannot enable interrupts and return from a handler in one instruction, as `iret`
   * does for others. So it names the code that does it, and we never interrupt there.
   */
  noirq = { start: 0, end: 0 };
  /** Where the Guest sleeps, if it does. A script that sends it elsewhere wakes it. */
  #haltedAt: number | undefined;
  /** The count of retired instructions at which to look next. */
  #lookAt = 0;
  #wait = SHORTEST_WAIT;
  /** For each driver of a line, whether it is high. */
  #levels: boolean[] = [];
  readonly #timer: Timer;

  constructor(private readonly guest: Guest, private readonly traps: Traps) {
    this.#timer = guest.vm.clock.timer(() => this.inject(TIMER_LINE));
  }

  get isHalted(): boolean {
    if (this.#haltedAt !== undefined && this.#haltedAt !== this.guest.vm.cpu.regs.eip) {
      this.#haltedAt = undefined;
    }
    return this.#haltedAt !== undefined;
  }

  halt(): void {
    this.#haltedAt = this.guest.vm.cpu.regs.eip;
  }

  /** One interrupt, so many nanoseconds from now, in place of any earlier one. 0 means never. */
  setClock(delay: number): void {
    this.#timer.set(delay === 0 ? undefined : this.guest.vm.clock.now() + delay);
  }

  inject(line: number): void {
    const { vm } = this.guest;
    this.pending = (this.pending | 1 << line) >>> 0;
    this.#wait = SHORTEST_WAIT;
    this.lookAgain();
    vm.cpu.requestYield();
    vm.emit("irq", { line });
  }

  connect(line: number): InterruptLine {
    const driver = this.#levels.push(false) - 1;
    return {
      set: (high) => {
        const rises = high && !this.#levels[driver];
        this.#levels[driver] = high;
        if (rises) this.inject(line);
      },
    };
  }

  /** The lowest line goes first. */
  acknowledge(): number {
    const line = bitIndex(this.#deliverable());
    this.pending = (this.pending & ~(1 << line)) >>> 0;
    return FIRST_IRQ_VECTOR + line;
  }

  /** The Guest has been out to the Host, which is the cheapest time to look. */
  lookAgain(): void {
    this.#lookAt = 0;
  }

  /** How much of `budget` the Guest may use before the next look. */
  allowance(budget: number): number {
    const left = this.pending ? this.#lookAt - this.guest.vm.cpu.retired() : 0;
    return left > 0 ? Math.min(left, budget) : budget;
  }

  /** Called before each entry. Returns whether it has sent the Guest to a handler. */
  maybeDeliver(): boolean {
    if (this.pending === 0) return false;
    const { guest } = this;
    const { cpu } = guest.vm;
    if (cpu.interruptsHeld()) return false;
    if (this.isHalted) {
      if (!this.#unblocked()) return false;
      // Halting is how the Guest asks for an interrupt, so it does not matter what its flag says.
      this.#haltedAt = undefined;
      guest.irqEnabled = true;
    } else if (cpu.retired() < this.#lookAt) return false;

    if (!this.#mayInterrupt()) {
      this.#lookAt = cpu.retired() + this.#wait;
      this.#wait = Math.min(2 * this.#wait + 1, LONGEST_WAIT);
      return false;
    }
    const vector = this.acknowledge();
    if (!this.#unblocked()) guest.set("irqPending", 0);
    this.writeTime();
    const { eip } = cpu.regs;
    this.traps.deliver({ kind: "interrupt", vector, eip, returnEip: eip });
    this.lookAgain();
    return true;
  }

  #mayInterrupt(): boolean {
    const { guest, noirq } = this;
    if (!this.#deliverable()) return false;
    if (!guest.irqEnabled) {
      // The last ABI reads this as it enables interrupts, and calls us if it has missed one.
      guest.set("irqPending", Flag.IF);
      return false;
    }
    const { eip } = guest.vm.cpu.regs;
    return eip < noirq.start || eip >= noirq.end;
  }

  #unblocked(): number {
    return this.pending & ~this.guest.get("blockedInterrupts");
  }

  /** A line that has no handler yet stays pending, without holding up the others. */
  #deliverable(): number {
    let lines = this.#unblocked();
    while (lines && !this.traps.hasGate(FIRST_IRQ_VECTOR + bitIndex(lines))) lines &= lines - 1;
    return lines;
  }

  /** For a device's `diagnose`: what keeps a pending line from being delivered. */
  obstacle(line: number): { isMask: boolean; message: string } | undefined {
    const because = (isMask: boolean, reason: string): { isMask: boolean; message: string } => (
      { isMask, message: `IRQ ${line} is pending, and ${reason}` }
    );
    const vector = FIRST_IRQ_VECTOR + line;
    if (!(this.pending & 1 << line)) return undefined;
    if (!(this.#unblocked() & 1 << line)) {
      return because(true, "its bit is set in lguest_data.blocked_interrupts");
    }
    if (!this.traps.hasGate(vector)) return because(false, `vector ${vector} has no gate`);
    if (this.guest.irqEnabled || this.isHalted) return undefined;
    return because(false, "lguest_data.irq_enabled is off");
  }

  /** The Guest has no clock chip. It reads the date here, and some Guests have no other time. */
  writeTime(): void {
    const { guest } = this;
    const { clock } = guest.vm;
    // The date comes in whole milliseconds. The rest is from `now`, read within the same one.
    let now: number, date: number;
    do [now, date] = [clock.now(), clock.wallTime()]; while (
      Math.floor(clock.now() / NS_PER_MS) !== Math.floor(now / NS_PER_MS)
    );
    guest.set("seconds", Math.floor(date / MS_PER_SECOND));
    guest.set("nanoseconds", date % MS_PER_SECOND * NS_PER_MS + now % NS_PER_MS);
  }

  save(): ReturnType<typeof STATE> {
    return {
      pending: this.pending,
      haltedAt: this.#haltedAt,
      noirq: { ...this.noirq },
      lookAt: this.#lookAt,
      wait: this.#wait,
      deadline: this.#timer.deadline,
      levels: [...this.#levels],
    };
  }

  restore(state: unknown): void {
    const { pending, haltedAt, noirq, lookAt, wait, deadline, levels } = STATE(state, "interrupts");
    Object.assign(this, { pending, noirq });
    [this.#haltedAt, this.#lookAt, this.#wait, this.#levels] = [haltedAt, lookAt, wait, levels];
    this.#timer.set(deadline);
  }
}
