/** The wires between the devices and the interrupt controllers. */

import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { InterruptLine } from "../../runtime/roles.ts";
import { saved } from "../../runtime/saved.ts";
import { setBits, withBits } from "../bytes.ts";
import { IRQ, LINE_COUNT } from "./layout.ts";

/** An interrupt controller's end of the wires. */
export interface LineReceiver {
  /** A line went high. */
  rise(line: number): void;
  /** Whether a rising edge on the line now would change anything. */
  wouldNotice(line: number): boolean;
}

/** The service `irq-lines`. */
export class IrqLines {
  /** The lines that a device holds high, a bit for each. */
  levels = 0;
  /** The lines with an injected interrupt that no controller has passed on yet. */
  injected = 0;
  readonly #drivers = new Array<number>(LINE_COUNT).fill(0);
  /** Each device's end of a line, in the order of their making. */
  readonly #ends: { readonly wire: number; isDriving: boolean }[] = [];
  #injections = new Array<number>(LINE_COUNT).fill(0);
  readonly #receivers: LineReceiver[] = [];
  readonly #watchers: (() => void)[] = [];
  /** May deliver an injection some other way than by its line, and then returns true. */
  divert: ((line: number) => boolean) | undefined;

  constructor(private readonly vm: Machine) {}

  addReceiver(receiver: LineReceiver): void {
    this.#receivers.push(receiver);
  }

  /** Calls `watcher` whenever a line or a controller has changed. */
  watch(watcher: () => void): void {
    this.#watchers.push(watcher);
  }

  changed(): void {
    for (const watcher of this.#watchers) watcher();
  }

  wouldNotice(line: number): boolean {
    return this.#receivers.some((receiver) => receiver.wouldNotice(line));
  }

  connect(line: number): InterruptLine {
    const wire = wireOf(line);
    const end = { wire, isDriving: false };
    this.#ends.push(end);
    return {
      set: (high: boolean): void => {
        if (high === end.isDriving) return;
        end.isDriving = high;
        this.#drivers[wire] += high ? 1 : -1;
        if (this.#drivers[wire] !== Number(high)) return;
        this.levels = withBits(this.levels, 1 << wire, high);
        if (high) { for (const receiver of this.#receivers) receiver.rise(wire); }
        this.changed();
        if (high) this.#announce(line);
      },
    };
  }

  /**
   * A pulse would be lost on a level-triggered line and a held level would repeat, so an injection
   * is a request of its own, which stands until a controller passes it on.
   */
  inject(line: number): void {
    const wire = wireOf(line);
    if (!this.divert?.(wire)) {
      this.#injections[wire]++;
      this.injected |= 1 << wire;
    }
    this.changed();
    this.#announce(line);
  }

  /** A controller has passed on one injection. */
  takeInjection(line: number): void {
    if (--this.#injections[line] === 0) this.injected &= ~(1 << line);
  }

  describe(): unknown {
    return { high: setBits(this.levels), injected: setBits(this.injected) };
  }

  save(): unknown {
    const driving = this.#ends.map(({ isDriving }) => isDriving);
    return { driving, injections: [...this.#injections] };
  }

  restore(untrusted: unknown): void {
    const { driving, injections } = saved.object({
      driving: saved.list(saved.flag, this.#ends.length, this.#ends.length),
      injections: saved.list(saved.count, LINE_COUNT),
    })(untrusted);
    const nonZero = (counts: number[]): number =>
      counts.reduce((mask, count, wire) => withBits(mask, 1 << wire, count > 0), 0);
    this.#drivers.fill(0);
    this.#ends.forEach((end, index) => {
      end.isDriving = driving[index];
      if (end.isDriving) this.#drivers[end.wire]++;
    });
    this.#injections = injections;
    this.levels = nonZero(this.#drivers);
    this.injected = nonZero(injections);
  }

  #announce(line: number): void {
    if (this.vm.hasListeners("irq")) this.vm.emit("irq", { line });
  }
}

function wireOf(line: number): number {
  if (!Number.isInteger(line) || line < 0 || line >= LINE_COUNT) {
    throw new RangeError(`there is no interrupt line ${line}; use 0 to ${LINE_COUNT - 1}`);
  }
  // The second PIC took input 2 of the first, and the AT rewired the bus's IRQ 2 to input 9.
  return line === IRQ.cascade ? IRQ.acpi : line;
}

export const irqLines: Module = defineModule({
  name: "irq-lines",
  provides: ["irq-lines"],
  setup(vm: Machine): ModuleInstance {
    const lines = new IrqLines(vm);
    vm.provide("irq-lines", lines);
    return lines;
  },
});
