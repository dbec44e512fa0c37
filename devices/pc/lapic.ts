/** The local APIC, in xAPIC mode (Intel SDM volume 3, "Advanced Programmable Interrupt Controller"). */

import { hex } from "../../runtime/format.ts";
import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import {
  DELIVERY,
  DELIVERY_MODE,
  isVectored,
  LEVEL_TRIGGERED,
  LOGICAL_DESTINATION,
  MASKED,
  passesExtInt,
  VECTOR,
} from "./apic-message.ts";
import type { IrqLines } from "./irq-lines.ts";
import {
  FLAT_MODEL,
  LVT,
  LVT_WRITABLE,
  REGISTER,
  SAVED,
  SAVED_REGISTERS,
  State,
  TIMER_PERIODIC,
  VECTOR_SETS,
} from "./lapic-registers.ts";
import { LapicTimer } from "./lapic-timer.ts";
import { LOCAL_APIC } from "./layout.ts";
import { apicWindow } from "./registers.ts";

const IA32_APIC_BASE = 0x1b;
const BASE = { bootProcessor: 1 << 8, enabled: 1 << 11, address: 0xffff_f000 };
const WINDOW_SIZE = 0x1000;

const SOFTWARE_ENABLED = 1 << 8;
const SPURIOUS_WRITABLE = 0x3ff;
const COMMAND_WRITABLE = 0x000c_cfff;
const SHORTHAND = { shift: 18, none: 0, allButSelf: 3 };
const ERROR = { sendIllegalVector: 1 << 5, receiveIllegalVector: 1 << 6 };
const FIRST_LEGAL_VECTOR = 16;
const PRIORITY_CLASS = 0xf0;
const BROADCAST = 0xff;

/** The service `lapic`. */
export class LocalApic {
  /** Hears the end of each level-triggered interrupt. */
  onLevelEoi: (vector: number) => void = () => {};
  #state = new State();
  #base = 0;
  #window: Disposable | undefined;
  readonly #timer: LapicTimer;

  constructor(private readonly vm: Machine, private readonly lines: IrqLines) {
    this.#timer = new LapicTimer(vm.clock, {
      wouldNotice: () => !this.isRequested(this.#state.lvt[LVT.timer] & VECTOR),
      tick: () => {
        this.#signal(LVT.timer);
        lines.changed();
      },
    });
    lines.watch(() => this.#timer.ticker.wake());
    // A BIOS leaves it in virtual wire mode, for kernels that know only the PIC.
    this.#setBase(LOCAL_APIC.address + BASE.enabled);
    this.#state.spurious |= SOFTWARE_ENABLED;
    this.#state.lvt[LVT.lint0] = DELIVERY.extInt;
    this.#state.lvt[LVT.lint1] = DELIVERY.nmi;
  }

  /** Whether the PIC's output reaches the CPU. Without an APIC, LINT0 is the plain INTR pin. */
  passesExtInt(): boolean {
    return !(this.#base & BASE.enabled) || passesExtInt(this.#state.lvt[LVT.lint0]);
  }

  /** The PIC's output went high. */
  riseLint0(): void {
    this.#signal(LVT.lint0);
  }

  isRequested(vector: number): boolean {
    return this.#state.requests.has(vector);
  }

  hasInterrupt(): boolean {
    const request = this.#state.requests.highest() & PRIORITY_CLASS;
    return request !== 0 && request > (this.#processorPriority() & PRIORITY_CLASS);
  }

  acknowledge(): number {
    const { requests, inService, spurious } = this.#state;
    if (!this.hasInterrupt()) return spurious & VECTOR;
    const vector = requests.highest();
    requests.set(vector, false);
    inService.set(vector, true);
    return vector;
  }

  /** A message on the APIC bus. Returns whether it was accepted; the sender tells the lines. */
  receive(message: number, destination: number): boolean {
    return (this.#base & BASE.enabled) !== 0 && this.#isAddressed(message, destination) &&
      this.#accept(message);
  }

  readBase(): bigint {
    return BigInt(this.#base);
  }

  writeBase(value: bigint): boolean {
    if (value & ~BigInt(BASE.address + BASE.enabled + BASE.bootProcessor)) return false;
    this.#setBase(Number(value));
    this.lines.changed();
    return true;
  }

  read(offset: number): number {
    const state = this.#state;
    switch (offset) {
      case REGISTER.id:
        return state.id << 24;
      case REGISTER.version:
        return state.lvt.length - 1 << 16 | LOCAL_APIC.version;
      case REGISTER.taskPriority:
        return state.taskPriority;
      case REGISTER.processorPriority:
        return this.#processorPriority();
      case REGISTER.logicalDestination:
        return state.logicalId << 24;
      case REGISTER.destinationFormat:
        return state.model << 28 | 0x0fff_ffff;
      case REGISTER.spurious:
        return state.spurious;
      case REGISTER.errorStatus:
        return state.errorStatus;
      case REGISTER.commandLow:
        return state.command;
      case REGISTER.commandHigh:
        return state.commandDestination << 24;
      case REGISTER.initialCount:
        return this.#timer.initialCount;
      case REGISTER.currentCount:
        return this.#timer.currentCount();
      case REGISTER.divide:
        return this.#timer.divideConfiguration;
    }
    const word = (first: number): number => (offset - first) >> 4;
    if (offset >= REGISTER.lvt) return state.lvt[word(REGISTER.lvt)] ?? 0;
    if (offset >= REGISTER.requests) {
      this.#timer.ticker.poll();
      return state.requests.words[word(REGISTER.requests)] ?? 0;
    }
    if (offset < REGISTER.triggerMode) return state.inService.words[word(REGISTER.inService)] ?? 0;
    return state.levelTriggered.words[word(REGISTER.triggerMode)];
  }

  write(offset: number, value: number): void {
    const state = this.#state;
    switch (offset) {
      case REGISTER.id:
        state.id = value >>> 24;
        break;
      case REGISTER.taskPriority:
        state.taskPriority = value & 0xff;
        break;
      case REGISTER.eoi:
        this.#endInterrupt();
        break;
      case REGISTER.logicalDestination:
        state.logicalId = value >>> 24;
        break;
      case REGISTER.destinationFormat:
        state.model = value >>> 28;
        break;
      case REGISTER.spurious:
        state.spurious = value & SPURIOUS_WRITABLE;
        state.lvt.forEach((entry, index) => this.#setLvt(index, entry));
        break;
      case REGISTER.errorStatus:
        state.errorStatus = state.newErrors;
        state.newErrors = 0;
        break;
      case REGISTER.commandLow:
        this.#sendIpi(value & COMMAND_WRITABLE);
        break;
      case REGISTER.commandHigh:
        state.commandDestination = value >>> 24;
        break;
      case REGISTER.initialCount:
        this.#timer.setInitialCount(value);
        break;
      case REGISTER.divide:
        this.#timer.setDivideConfiguration(value);
        break;
      default: {
        const index = (offset - REGISTER.lvt) >> 4;
        if (index in state.lvt) this.#setLvt(index, value);
      }
    }
    this.lines.changed();
  }

  /** Why it would not take a message, if it would not. */
  refusalOf(message: number, destination: number): string | undefined {
    if (!(this.#base & BASE.enabled && this.#state.spurious & SOFTWARE_ENABLED)) {
      return "the local APIC is disabled";
    }
    if (!this.#isAddressed(message, destination)) return `no APIC has the address ${destination}`;
    const isIllegal = isVectored(message) && (message & VECTOR) < FIRST_LEGAL_VECTOR;
    return isIllegal ? `vector ${message & VECTOR} is reserved` : undefined;
  }

  /** What keeps a vector from the CPU for now, if anything does. */
  delayOf(vector: number): string | undefined {
    const { inService, taskPriority } = this.#state;
    const outranks = (other: number): boolean =>
      (other & PRIORITY_CLASS) >= (vector & PRIORITY_CLASS);
    if (outranks(inService.highest())) {
      return `vector ${inService.highest()} is in service; write the local APIC's EOI register`;
    }
    return outranks(taskPriority) ? `the task priority is ${hex(taskPriority)}` : undefined;
  }

  save(): unknown {
    const state = this.#state;
    const sets = Object.fromEntries(VECTOR_SETS.map((name) => [name, state[name].list()]));
    return {
      base: this.#base,
      registers: SAVED_REGISTERS(state),
      ...sets,
      timer: this.#timer.save(),
    };
  }

  restore(untrusted: unknown): void {
    const { base, registers, timer, ...sets } = SAVED(untrusted);
    this.#mapAt(base);
    this.#state = Object.assign(new State(), registers);
    for (const name of VECTOR_SETS) {
      for (const vector of sets[name]) this.#state[name].set(vector, true);
    }
    this.#timer.restore(timer);
  }

  describe(): unknown {
    const state = this.#state;
    return {
      base: hex(this.#base),
      enabled: (state.spurious & SOFTWARE_ENABLED) !== 0,
      taskPriority: state.taskPriority,
      requested: state.requests.list(),
      inService: state.inService.list(),
      lvt: Object.fromEntries(Object.entries(LVT).map(([name, at]) => [name, hex(state.lvt[at])])),
      timer: { initialCount: this.#timer.initialCount, currentCount: this.#timer.currentCount() },
    };
  }

  #mapAt(base: number): void {
    this.#base = (base | BASE.bootProcessor) >>> 0;
    this.#window?.[Symbol.dispose]();
    this.#window = base & BASE.enabled
      ? this.vm.bus.mapMemory((base & BASE.address) >>> 0, WINDOW_SIZE, apicWindow(this))
      : undefined;
  }

  #setBase(value: number): void {
    this.#mapAt(value);
    if (value & BASE.enabled) return;
    this.#timer.setMode(false, true);
    this.#timer.setInitialCount(0);
    this.#timer.setDivideConfiguration(0);
    this.#state = new State();
  }

  #setLvt(index: number, value: number): void {
    const forced = this.#state.spurious & SOFTWARE_ENABLED ? 0 : MASKED;
    const entry = value & LVT_WRITABLE[index] | forced;
    if (index === LVT.timer) {
      this.#timer.ticker.poll();
      this.#timer.setMode((entry & TIMER_PERIODIC) !== 0, (entry & MASKED) !== 0);
    }
    this.#state.lvt[index] = entry;
  }

  #processorPriority(): number {
    const { taskPriority, inService } = this.#state;
    return Math.max(taskPriority, inService.highest() & PRIORITY_CLASS);
  }

  #isAddressed(message: number, destination: number): boolean {
    const { id, logicalId, model } = this.#state;
    if (destination === BROADCAST) return true;
    if (!(message & LOGICAL_DESTINATION)) return destination === id;
    if (model === FLAT_MODEL) return (destination & logicalId) !== 0;
    return destination >> 4 === logicalId >> 4 && (destination & logicalId & 0xf) !== 0;
  }

  #signal(source: number): void {
    const entry = this.#state.lvt[source];
    if (!(entry & MASKED)) this.#accept(entry & ~LEVEL_TRIGGERED);
  }

  /** INIT, start-up and SMI are dropped: there is no second processor, and no SMM. */
  #accept(message: number): boolean {
    if ((message & DELIVERY_MODE) === DELIVERY.nmi) {
      this.vm.cpu.raiseNmi();
      return true;
    }
    if (!isVectored(message) || !(this.#state.spurious & SOFTWARE_ENABLED)) return false;
    const vector = message & VECTOR;
    if (vector < FIRST_LEGAL_VECTOR) {
      this.#recordError(ERROR.receiveIllegalVector);
      return false;
    }
    this.#state.requests.set(vector, true);
    this.#state.levelTriggered.set(vector, (message & LEVEL_TRIGGERED) !== 0);
    return true;
  }

  #recordError(error: number): void {
    const isNew = !(this.#state.newErrors & error);
    this.#state.newErrors |= error;
    if (isNew) this.#signal(LVT.error);
  }

  #sendIpi(command: number): void {
    this.#state.command = command;
    if (isVectored(command) && (command & VECTOR) < FIRST_LEGAL_VECTOR) {
      this.#recordError(ERROR.sendIllegalVector);
    }
    const shorthand = command >> SHORTHAND.shift;
    if (shorthand === SHORTHAND.allButSelf) return;
    const destination = shorthand === SHORTHAND.none ? this.#state.commandDestination : BROADCAST;
    this.receive(command & ~LEVEL_TRIGGERED, destination);
  }

  #endInterrupt(): void {
    const vector = this.#state.inService.highest();
    this.#state.inService.set(vector, false);
    if (this.#state.levelTriggered.has(vector)) this.onLevelEoi(vector);
  }
}

export const lapic: Module = defineModule({
  name: "lapic",
  provides: ["lapic"],
  needs: ["cpu", "irq-lines"],
  setup(vm: Machine): ModuleInstance {
    const apic = new LocalApic(vm, vm.service<IrqLines>("irq-lines"));
    vm.cpu.defineMsr(IA32_APIC_BASE, {
      read: () => apic.readBase(),
      write: (value) => apic.writeBase(value),
    });
    vm.provide("lapic", apic);
    return apic;
  },
});
