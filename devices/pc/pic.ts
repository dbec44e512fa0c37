/** The AT's pair of 8259A interrupt controllers, with the edge/level control registers of EISA. */

import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import { saved } from "../../runtime/saved.ts";
import { setBits } from "../bytes.ts";
import type { IrqLines, LineReceiver } from "./irq-lines.ts";
import { IRQ, ISA_LINE_COUNT, LEVEL_TRIGGERED_LINES } from "./layout.ts";
import { mapBytePorts } from "./registers.ts";

const ELCR_PORT = 0x4d0;
const INPUTS = 8;
const SPURIOUS_INPUT = 7;
const NONE = -1;

const ICW1 = { marker: 0x10, needsIcw4: 0x01, single: 0x02, levelTriggered: 0x08 };
const ICW4 = { autoEoi: 0x02, fullyNested: 0x10 };
const OCW2 = { eoi: 0x20, specific: 0x40, rotate: 0x80 };
const OCW3 = {
  marker: 0x08,
  readInService: 0x01,
  setRead: 0x02,
  poll: 0x04,
  specialMask: 0x20,
  setSpecialMask: 0x40,
};
const POLL_FOUND = 0x80;

/** What tells the two chips apart, and how a BIOS leaves each. */
const MASTER = { port: 0x20, firstLine: 0, vectorBase: 0x08, mask: 0xb8, mayBeLevel: 0xf8 };
const SLAVE = { port: 0xa0, firstLine: 8, vectorBase: 0x70, mask: 0x8e, mayBeLevel: 0xde };

/** Whether a request would pass. It is `in service` while it or a more urgent one awaits its EOI. */
type Gate = "open" | "masked" | "in service";

const STATE = saved.object({
  latched: saved.u8,
  elcr: saved.u8,
  vectorBase: saved.int(0, 0x100 - INPUTS),
  mask: saved.u8,
  inService: saved.u8,
  highestPriority: saved.int(0, INPUTS - 1),
  icw1: saved.u8,
  icw4: saved.u8,
  expected: saved.list(saved.oneOf(2, 3, 4), 0, 3),
  rotateOnAutoEoi: saved.flag,
  specialMask: saved.flag,
  readsInService: saved.flag,
  polled: saved.flag,
});

class Chip {
  /** Edges seen and not yet acknowledged. */
  latched = 0;
  elcr: number;
  #vectorBase: number;
  #mask: number;
  #inService = 0;
  #highestPriority = 0;
  #icw1 = 0;
  #icw4 = 0;
  /** The initialisation words that are still to come. */
  #expected: (2 | 3 | 4)[] = [];
  #rotateOnAutoEoi = false;
  #specialMask = false;
  #readsInService = false;
  #polled = false;

  constructor(
    private readonly lines: IrqLines,
    readonly wiring: typeof MASTER,
    private readonly slave?: Chip,
  ) {
    this.#vectorBase = wiring.vectorBase;
    this.#mask = wiring.mask;
    this.elcr = this.#own(LEVEL_TRIGGERED_LINES.reduce((mask, line) => mask | 1 << line, 0));
  }

  /** The input that the chip would serve now, or NONE. */
  next(): number {
    const requests = this.#requests() & ~this.#mask;
    if (requests === 0) return NONE;
    let blocking = this.#blocking();
    if (this.slave && this.#icw4 & ICW4.fullyNested) blocking &= ~(requests & 1 << IRQ.cascade);
    const first = this.#highest(requests | blocking);
    return blocking >> first & 1 ? NONE : first;
  }

  gate(input: number): Gate {
    if (this.#mask >> input & 1) return "masked";
    const blocking = this.#blocking();
    return blocking >> this.#highest(blocking | 1 << input) & 1 ? "in service" : "open";
  }

  /** The INTA cycle: returns the vector. */
  acknowledge(): number {
    const input = this.#take();
    if (input === IRQ.cascade && this.slave) return this.slave.acknowledge();
    return this.#vectorBase + (input === NONE ? SPURIOUS_INPUT : input);
  }

  read(offset: number): number {
    if (this.#polled) {
      this.#polled = false;
      const input = this.#take();
      this.lines.changed();
      return input === NONE ? 0 : POLL_FOUND | input;
    }
    if (offset === 1) return this.#mask;
    return this.#readsInService ? this.#inService : this.#requests();
  }

  write(offset: number, value: number): void {
    if (offset === 1) this.#writeData(value);
    else if (value & ICW1.marker) this.#initialise(value);
    else if (value & OCW3.marker) this.#selectModes(value);
    else this.#endOrRotate(value);
    this.lines.changed();
  }

  save(): unknown {
    return {
      latched: this.latched,
      elcr: this.elcr,
      vectorBase: this.#vectorBase,
      mask: this.#mask,
      inService: this.#inService,
      highestPriority: this.#highestPriority,
      icw1: this.#icw1,
      icw4: this.#icw4,
      expected: [...this.#expected],
      rotateOnAutoEoi: this.#rotateOnAutoEoi,
      specialMask: this.#specialMask,
      readsInService: this.#readsInService,
      polled: this.#polled,
    };
  }

  restore(untrusted: unknown): void {
    const state = STATE(untrusted);
    this.latched = state.latched;
    this.elcr = state.elcr;
    this.#vectorBase = state.vectorBase;
    this.#mask = state.mask;
    this.#inService = state.inService;
    this.#highestPriority = state.highestPriority;
    this.#icw1 = state.icw1;
    this.#icw4 = state.icw4;
    this.#expected = state.expected;
    this.#rotateOnAutoEoi = state.rotateOnAutoEoi;
    this.#specialMask = state.specialMask;
    this.#readsInService = state.readsInService;
    this.#polled = state.polled;
  }

  describe(): unknown {
    const lines = (mask: number): number[] => setBits(mask << this.wiring.firstLine);
    return {
      vectorBase: this.#vectorBase,
      masked: lines(this.#mask),
      requested: lines(this.#requests()),
      inService: lines(this.#inService),
      levelTriggered: lines(this.#levelTriggered()),
    };
  }

  #own(lines: number): number {
    return lines >> this.wiring.firstLine & 0xff;
  }

  #levelTriggered(): number {
    return this.#icw1 & ICW1.levelTriggered ? 0xff : this.elcr;
  }

  #deviceRequests(): number {
    const level = this.#levelTriggered();
    const cascade = this.slave && this.slave.next() !== NONE ? 1 << IRQ.cascade : 0;
    return this.latched & ~level | this.#own(this.lines.levels) & level | cascade;
  }

  #requests(): number {
    return this.#deviceRequests() | this.#own(this.lines.injected);
  }

  #blocking(): number {
    return this.#specialMask ? this.#inService & ~this.#mask : this.#inService;
  }

  #highest(inputs: number): number {
    for (let rank = 0; rank < INPUTS; rank++) {
      const input = (this.#highestPriority + rank) % INPUTS;
      if (inputs >> input & 1) return input;
    }
    return NONE;
  }

  #take(): number {
    const input = this.next();
    if (input === NONE) return NONE;
    const bit = 1 << input;
    if (!(this.#deviceRequests() & bit)) this.lines.takeInjection(this.wiring.firstLine + input);
    this.latched &= ~bit;
    if (!(this.#icw4 & ICW4.autoEoi)) this.#inService |= bit;
    else if (this.#rotateOnAutoEoi) this.#highestPriority = (input + 1) % INPUTS;
    return input;
  }

  #initialise(icw1: number): void {
    this.#icw1 = icw1;
    this.#expected = [2];
    if (!(icw1 & ICW1.single)) this.#expected.push(3);
    if (icw1 & ICW1.needsIcw4) this.#expected.push(4);
    this.latched = this.#mask = this.#inService = 0;
    this.#highestPriority = this.#icw4 = 0;
    this.#specialMask = this.#readsInService = false;
    this.#polled = this.#rotateOnAutoEoi = false;
  }

  /** ICW3 changes nothing, as the board fixes how the two chips are wired. */
  #writeData(value: number): void {
    const word = this.#expected.shift();
    if (word === undefined) this.#mask = value;
    else if (word === 2) this.#vectorBase = value & -INPUTS;
    else if (word === 4) this.#icw4 = value;
  }

  #selectModes(ocw3: number): void {
    this.#polled = (ocw3 & OCW3.poll) !== 0;
    if (ocw3 & OCW3.setRead) this.#readsInService = (ocw3 & OCW3.readInService) !== 0;
    if (ocw3 & OCW3.setSpecialMask) this.#specialMask = (ocw3 & OCW3.specialMask) !== 0;
  }

  #endOrRotate(ocw2: number): void {
    if (!(ocw2 & (OCW2.eoi | OCW2.specific))) {
      this.#rotateOnAutoEoi = (ocw2 & OCW2.rotate) !== 0;
      return;
    }
    const input = ocw2 & OCW2.specific ? ocw2 % INPUTS : this.#highest(this.#blocking());
    if (input === NONE) return;
    if (ocw2 & OCW2.eoi) this.#inService &= ~(1 << input);
    if (ocw2 & OCW2.rotate) this.#highestPriority = (input + 1) % INPUTS;
  }
}

/** The service `pic`. */
export interface Pic {
  /** The level of the master's INT pin. */
  output(): boolean;
  acknowledge(): number;
  gate(line: number): Gate;
}

function edgeReceiver(chips: readonly Chip[]): LineReceiver {
  return {
    rise(line: number): void {
      if (line < ISA_LINE_COUNT) chips[line >> 3].latched |= 1 << line % INPUTS;
    },
    wouldNotice: (line) =>
      line < ISA_LINE_COUNT && !(chips[line >> 3].latched >> line % INPUTS & 1),
  };
}

export const pic: Module = defineModule({
  name: "pic",
  provides: ["pic"],
  needs: ["irq-lines"],
  setup(vm: Machine): ModuleInstance {
    const lines = vm.service<IrqLines>("irq-lines");
    const slave = new Chip(lines, SLAVE);
    const master = new Chip(lines, MASTER, slave);
    const chips = [master, slave];
    lines.addReceiver(edgeReceiver(chips));
    for (const chip of chips) mapBytePorts(vm.bus, chip.wiring.port, 2, chip);
    mapBytePorts(vm.bus, ELCR_PORT, chips.length, {
      read: (index) => chips[index].elcr,
      write(index: number, value: number): void {
        const chip = chips[index];
        chip.latched &= ~chip.elcr;
        chip.elcr = value & chip.wiring.mayBeLevel;
        lines.changed();
      },
    });
    const service: Pic = {
      output: () => master.next() !== NONE,
      acknowledge: () => master.acknowledge(),
      gate(line: number): Gate {
        if (line < INPUTS) return master.gate(line);
        const own = line < ISA_LINE_COUNT ? slave.gate(line - INPUTS) : "masked";
        return own === "open" ? master.gate(IRQ.cascade) : own;
      },
    };
    vm.provide("pic", service);
    return {
      describe: () => ({ master: master.describe(), slave: slave.describe() }),
      save: () => ({ master: master.save(), slave: slave.save() }),
      restore(untrusted: unknown): void {
        const state = saved.dictionary(untrusted);
        master.restore(state.master);
        slave.restore(state.slave);
      },
    };
  },
});
