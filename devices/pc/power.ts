/** ACPI's fixed hardware: the PM1 event and control registers, and the PM timer. */

import { hex } from "../../runtime/format.ts";
import type { AccessSize, Machine, Timer } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { InterruptController, InterruptLine } from "../../runtime/roles.ts";
import { saved } from "../../runtime/saved.ts";
import { gather, pack, u16, u32 } from "../bytes.ts";
import { IRQ, PORT, SLEEP_TYPE_OFF } from "./layout.ts";
import { mapBytePorts } from "./registers.ts";

const REGISTER = { status: 0, enable: 2, control: PORT.pmControl - PORT.pmEvent };
const TIMER_CARRY = 1 << 0;
/** The timer, the global lock, the two buttons and the RTC. */
const ENABLE_WRITABLE = 0x0721;
const CONTROL = { sciEnabled: 1 << 0, writable: 0x1c02, sleepTypeShift: 10, sleep: 1 << 13 };
const NANOSECONDS_PER_CYCLE = 1e9 / 3_579_545;
const TIMER_MODULUS = 2 ** 24;
const NANOSECONDS_PER_CARRY = TIMER_MODULUS / 2 * NANOSECONDS_PER_CYCLE;

const STATE = saved.object({
  enable: saved.u16,
  control: saved.u16,
  nextCarry: saved.count,
  deadline: saved.deadline,
});

class Pm1 {
  readonly #timer: Timer;
  #enable = 0;
  #control = 0;
  /** When the timer's top bit next changes, since the guest last cleared the status bit. */
  #nextCarry = Math.ceil(NANOSECONDS_PER_CARRY);

  constructor(private readonly vm: Machine, private readonly sci: InterruptLine) {
    this.#timer = vm.clock.timer(() => this.#driveSci());
  }

  read(offset: number): number {
    const control = this.#control | CONTROL.sciEnabled;
    return pack(u16(this.#status()), u16(this.#enable), u16(control))[offset];
  }

  write(offset: number, byte: number): void {
    const shift = 8 * (offset & 1);
    const merged = (old: number): number => old & ~(0xff << shift) | byte << shift;
    if (offset >= REGISTER.control) this.#setControl(merged(this.#control));
    else if (offset >= REGISTER.enable) this.#enable = merged(this.#enable) & ENABLE_WRITABLE;
    else if (merged(0) & TIMER_CARRY) {
      const carries = Math.floor(this.vm.clock.now() / NANOSECONDS_PER_CARRY);
      this.#nextCarry = Math.ceil((carries + 1) * NANOSECONDS_PER_CARRY);
    }
    this.#driveSci();
  }

  save(): unknown {
    return {
      enable: this.#enable,
      control: this.#control,
      nextCarry: this.#nextCarry,
      deadline: this.#timer.deadline,
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.#enable = state.enable;
    this.#control = state.control;
    this.#nextCarry = state.nextCarry;
    this.#timer.set(state.deadline);
  }

  describe(): unknown {
    return { status: hex(this.#status(), 4), enable: hex(this.#enable, 4) };
  }

  #status(): number {
    return this.vm.clock.now() >= this.#nextCarry ? TIMER_CARRY : 0;
  }

  #setControl(control: number): void {
    this.#control = control & CONTROL.writable;
    if (control & CONTROL.sleep && this.#control >> CONTROL.sleepTypeShift === SLEEP_TYPE_OFF) {
      this.vm.stop("poweroff", "powered off through ACPI");
    }
  }

  #driveSci(): void {
    const high = (this.#status() & this.#enable) !== 0;
    if (this.#enable & TIMER_CARRY && !high) this.#timer.set(this.#nextCarry);
    else this.#timer.cancel();
    this.sci.set(high);
  }
}

export const power: Module = defineModule({
  name: "acpi-pm",
  needs: ["interrupts"],
  setup(vm: Machine): ModuleInstance {
    const pm1 = new Pm1(vm, vm.service<InterruptController>("interrupts").connect(IRQ.acpi));
    mapBytePorts(vm.bus, PORT.pmEvent, REGISTER.control + 2, pm1);
    vm.bus.mapPorts(PORT.pmTimer, 4, {
      read(offset: number, size: AccessSize): number {
        const count = u32(Math.floor(vm.clock.now() / NANOSECONDS_PER_CYCLE) % TIMER_MODULUS);
        return gather(offset, size, (at) => count[at] ?? 0xff);
      },
      write(): void {},
    });
    return pm1;
  },
});
