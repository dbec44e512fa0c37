/** COM1: a 16550A whose line is the guest's console, and is infinitely fast. */

import { hex } from "../../runtime/format.ts";
import type { ConsolePort, Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { InterruptController, InterruptLine } from "../../runtime/roles.ts";
import { saved } from "../../runtime/saved.ts";
import { IRQ, PORT } from "./layout.ts";
import { mapBytePorts } from "./registers.ts";
import { UartInput } from "./uart-input.ts";

const REGISTER = { data: 0, ier: 1, iir: 2, fcr: 2, lcr: 3, mcr: 4, lsr: 5, msr: 6, scratch: 7 };
const IER = { received: 0x01, transmitted: 0x02, lineStatus: 0x04, modem: 0x08, writable: 0x0f };
const IIR = {
  modem: 0x00,
  none: 0x01,
  transmitted: 0x02,
  received: 0x04,
  lineStatus: 0x06,
  timeout: 0x0c,
  fifos: 0xc0,
};
const FCR = { enable: 0x01, clearReceiver: 0x02, triggerShift: 6 };
const LCR = { eightBits: 0x03, divisorLatch: 0x80 };
const MCR = { dtr: 0x01, rts: 0x02, out1: 0x04, out2: 0x08, loopback: 0x10, writable: 0x1f };
const LSR = { dataReady: 0x01, overrun: 0x02, transmitterEmpty: 0x60 };
const MSR = { cts: 0x10, dsr: 0x20, ring: 0x40, carrier: 0x80 };
const FIFO_SIZE = 16;
const TRIGGER_LEVELS = [1, 4, 8, 14];
const FASTEST_BAUD = 115_200;

const STATE = saved.object({
  looped: saved.list(saved.u8, 0, FIFO_SIZE),
  lastReceived: saved.u8,
  divisor: saved.bytes(2),
  ier: saved.u8,
  fcr: saved.u8,
  lcr: saved.u8,
  mcr: saved.u8,
  scratch: saved.u8,
  overrun: saved.flag,
  modemChanges: saved.u8,
  transmitInterrupt: saved.flag,
  throttled: saved.flag,
  input: saved.unchecked,
});

class Uart {
  readonly #console: ConsolePort;
  readonly #input: UartInput;
  /** What the guest has sent to itself in loopback mode. */
  #looped: number[] = [];
  #lastReceived = 0;
  readonly #divisor = Uint8Array.of(12, 0);
  #ier = 0;
  #fcr = 0;
  #lcr = LCR.eightBits;
  #mcr = 0;
  #scratch = 0;
  #overrun = false;
  #modemChanges = 0;
  #transmitInterrupt = false;
  /** The guest has dropped RTS to ask for a pause in the input. */
  #throttled = false;

  constructor(vm: Machine, private readonly line: InterruptLine) {
    this.#console = vm.console.connect(() => this.#driveLine());
    this.#input = new UartInput(vm.clock, this.#console, () => this.#driveLine());
  }

  read(offset: number): number {
    if (this.#isDivisor(offset)) return this.#divisor[offset];
    const value = this.#readRegister(offset);
    this.#driveLine();
    return value;
  }

  write(offset: number, value: number): void {
    if (this.#isDivisor(offset)) this.#divisor[offset] = value;
    else if (offset === REGISTER.data) this.#transmit(value);
    else if (offset === REGISTER.ier) this.#setIer(value & IER.writable);
    else if (offset === REGISTER.fcr) this.#setFcr(value);
    else if (offset === REGISTER.lcr) this.#lcr = value;
    else if (offset === REGISTER.mcr) this.#setMcr(value & MCR.writable);
    else if (offset === REGISTER.scratch) this.#scratch = value;
    if (offset === REGISTER.fcr || offset === REGISTER.lcr) this.#input.hold();
    this.#driveLine();
  }

  save(): unknown {
    return {
      looped: [...this.#looped],
      lastReceived: this.#lastReceived,
      divisor: this.#divisor.slice(),
      ier: this.#ier,
      fcr: this.#fcr,
      lcr: this.#lcr,
      mcr: this.#mcr,
      scratch: this.#scratch,
      overrun: this.#overrun,
      modemChanges: this.#modemChanges,
      transmitInterrupt: this.#transmitInterrupt,
      throttled: this.#throttled,
      input: this.#input.save(),
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.#looped = state.looped;
    this.#lastReceived = state.lastReceived;
    this.#divisor.set(state.divisor);
    this.#ier = state.ier;
    this.#fcr = state.fcr;
    this.#lcr = state.lcr;
    this.#mcr = state.mcr;
    this.#scratch = state.scratch;
    this.#overrun = state.overrun;
    this.#modemChanges = state.modemChanges;
    this.#transmitInterrupt = state.transmitInterrupt;
    this.#throttled = state.throttled;
    this.#input.restore(state.input);
  }

  describe(): unknown {
    return {
      baud: FASTEST_BAUD / (this.#divisor[1] << 8 | this.#divisor[0] || 0x1_0000),
      fifos: this.#hasFifos,
      ier: hex(this.#ier, 2),
      lcr: hex(this.#lcr, 2),
      mcr: hex(this.#mcr, 2),
    };
  }

  get #hasFifos(): boolean {
    return (this.#fcr & FCR.enable) !== 0;
  }

  get #capacity(): number {
    return this.#hasFifos ? FIFO_SIZE : 1;
  }

  get #hearsConsole(): boolean {
    return !(this.#mcr & MCR.loopback) && !this.#throttled;
  }

  #isDivisor(offset: number): boolean {
    return (this.#lcr & LCR.divisorLatch) !== 0 && offset < this.#divisor.length;
  }

  #readRegister(offset: number): number {
    switch (offset) {
      case REGISTER.data:
        return this.#receive();
      case REGISTER.ier:
        return this.#ier;
      case REGISTER.iir: {
        const cause = this.#interruptCause();
        if (cause === IIR.transmitted) this.#transmitInterrupt = false;
        return cause | (this.#hasFifos ? IIR.fifos : 0);
      }
      case REGISTER.lcr:
        return this.#lcr;
      case REGISTER.mcr:
        return this.#mcr;
      case REGISTER.lsr: {
        const overrun = this.#overrun ? LSR.overrun : 0;
        this.#overrun = false;
        this.#input.poll();
        return LSR.transmitterEmpty | overrun | (this.#received() > 0 ? LSR.dataReady : 0);
      }
      case REGISTER.msr: {
        const changes = this.#modemChanges;
        this.#modemChanges = 0;
        return this.#modemInputs() | changes;
      }
      default:
        return this.#scratch;
    }
  }

  #received(): number {
    return this.#looped.length + (this.#hearsConsole ? this.#input.available(this.#capacity) : 0);
  }

  #receive(): number {
    const byte = this.#looped.shift() ?? (this.#hearsConsole ? this.#input.take() : undefined);
    if (byte === undefined) return this.#lastReceived;
    this.#dropLineBetweenBytes(IER.received);
    return this.#lastReceived = byte;
  }

  #transmit(byte: number): void {
    this.#dropLineBetweenBytes(IER.transmitted);
    this.#transmitInterrupt = true;
    if (!(this.#mcr & MCR.loopback)) {
      this.#console.output(Uint8Array.of(byte), { polled: this.#ier === 0 });
    } else if (this.#looped.length < this.#capacity) {
      this.#looped.push(byte);
    } else {
      this.#overrun = true;
      if (!this.#hasFifos) this.#looped[0] = byte;
    }
  }

  /** The next byte takes no time, but an edge-triggered controller must still see it come. */
  #dropLineBetweenBytes(interrupt: number): void {
    if (this.#ier & interrupt) this.line.set(false);
  }

  #setIer(ier: number): void {
    if (ier & ~this.#ier & IER.transmitted) this.#transmitInterrupt = true;
    this.#ier = ier;
    this.#input.setInterruptDriven((ier & IER.received) !== 0);
  }

  #setFcr(fcr: number): void {
    const clears = (fcr ^ this.#fcr) & FCR.enable || (fcr & FCR.enable && fcr & FCR.clearReceiver);
    if (clears) this.#looped = [];
    this.#fcr = fcr & FCR.enable ? fcr : 0;
  }

  #setMcr(mcr: number): void {
    const before = this.#modemInputs();
    const onlyDtr = (mcr & (MCR.dtr | MCR.rts)) === MCR.dtr;
    this.#throttled = onlyDtr && (this.#throttled || (this.#mcr & MCR.rts) !== 0);
    this.#mcr = mcr;
    const after = this.#modemInputs();
    // Of the ring indicator, only the trailing edge counts as a change.
    this.#modemChanges |= ((before ^ after) & ~(after & MSR.ring)) >> 4;
  }

  #modemInputs(): number {
    const mcr = this.#mcr;
    if (!(mcr & MCR.loopback)) return MSR.cts | MSR.dsr | MSR.carrier;
    return (mcr & MCR.rts ? MSR.cts : 0) | (mcr & MCR.dtr ? MSR.dsr : 0) |
      (mcr & MCR.out1 ? MSR.ring : 0) | (mcr & MCR.out2 ? MSR.carrier : 0);
  }

  #interruptCause(): number {
    if (this.#ier & IER.lineStatus && this.#overrun) return IIR.lineStatus;
    const received = this.#ier & IER.received ? this.#received() : 0;
    if (received >= TRIGGER_LEVELS[this.#fcr >> FCR.triggerShift]) return IIR.received;
    if (received > 0) return IIR.timeout;
    if (this.#ier & IER.transmitted && this.#transmitInterrupt) return IIR.transmitted;
    return this.#ier & IER.modem && this.#modemChanges ? IIR.modem : IIR.none;
  }

  /** OUT2 does not gate the line: it does not in QEMU, and teaching kernels leave it clear. */
  #driveLine(): void {
    this.line.set(this.#interruptCause() !== IIR.none);
  }
}

export const uart: Module = defineModule({
  name: "uart",
  needs: ["interrupts"],
  setup(vm: Machine): ModuleInstance {
    const chip = new Uart(vm, vm.service<InterruptController>("interrupts").connect(IRQ.serial));
    mapBytePorts(vm.bus, PORT.serial, REGISTER.scratch + 1, chip);
    return chip;
  },
});
