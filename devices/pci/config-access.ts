/** How a guest reaches the configuration space of bus 0, on any board. */

import type { AccessSize, Bus, BusHandler } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import type { PciFunction } from "./function.ts";

export const CONFIG_PORT = { address: 0xcf8, data: 0xcfc } as const;

const ADDRESS = { enabled: 1 << 31, writable: 0x80ff_fffc, register: 0xfc };
const FUNCTIONS_PER_SLOT = 8;
const WINDOW_BYTES_PER_FUNCTION = 0x1000;

function allOnes(size: AccessSize): number {
  return 2 ** (8 * size) - 1;
}

/** It maps the ports of configuration mechanism 1, and saves the functions along with itself. */
export class ConfigAccess {
  /** For a board that also maps configuration space into memory. */
  readonly memoryWindow: BusHandler = this.#window((offset) => ({
    target: Math.floor(offset / WINDOW_BYTES_PER_FUNCTION),
    register: offset % WINDOW_BYTES_PER_FUNCTION,
  }));
  #address = 0;

  /** The board goes on adding to `slots` as devices are set up. */
  constructor(bus: Bus, private readonly slots: readonly PciFunction[]) {
    bus.mapPorts(CONFIG_PORT.address, 4, {
      read: (offset, size) => offset === 0 && size === 4 ? this.#address : allOnes(size),
      write: (offset, size, value) => {
        if (offset === 0 && size === 4) this.#address = (value & ADDRESS.writable) >>> 0;
      },
    });
    const data = this.#window((offset) => ({
      target: this.#address & ADDRESS.enabled ? this.#address >> 8 & 0xffff : -1,
      register: (this.#address & ADDRESS.register) + offset,
    }));
    bus.mapPorts(CONFIG_PORT.data, 4, data);
  }

  describe(): unknown {
    return { functions: this.slots.map((slot) => slot.describe()) };
  }

  save(): unknown {
    return { address: this.#address, functions: this.slots.map((slot) => slot.save()) };
  }

  restore(untrusted: unknown): void {
    const functions = saved.list(saved.unchecked, this.slots.length);
    const state = saved.object({ address: saved.u32, functions })(untrusted);
    this.#address = state.address;
    this.slots.forEach((slot, number) => slot.restore(state.functions[number]));
  }

  /** `locate` gives an offset's bus, slot and function as one number. */
  #window(locate: (offset: number) => { target: number; register: number }): BusHandler {
    return {
      read: (offset, size) => {
        const { target, register } = locate(offset);
        return this.#find(target)?.read(register, size) ?? allOnes(size);
      },
      write: (offset, size, value) => {
        const { target, register } = locate(offset);
        this.#find(target)?.write(register, size, value);
      },
    };
  }

  #find(target: number): PciFunction | undefined {
    return target % FUNCTIONS_PER_SLOT === 0 ? this.slots[target / FUNCTIONS_PER_SLOT] : undefined;
  }
}
