/** Routes ports and physical addresses to RAM or to whoever serves them. */

import type { EventHub } from "./events.ts";
import type { AccessSize, Bus, BusHandler, Events, Memory } from "./machine.ts";
import { accessSizeError } from "./memory.ts";
import { Subscribers } from "./subscribers.ts";

const PORT_COUNT = 0x10000;
const ALL_ONES = -1;

type Space = Events["io"]["space"];

interface Mapping {
  readonly start: number;
  readonly end: number;
  readonly handler: BusHandler;
}

export class SystemBus implements Bus {
  readonly #memory: Memory;
  readonly #events: EventHub;
  readonly #onAccess: () => void;
  readonly #windows = new Subscribers<Mapping>();
  readonly #portRanges = new Subscribers<Mapping>();
  /** The winner for each port, so that an access needs no search. */
  readonly #ports = new Array<Mapping | undefined>(PORT_COUNT).fill(undefined);

  /** `onAccess` hears of each access that is not to RAM. */
  constructor(memory: Memory, events: EventHub, onAccess: () => void) {
    this.#memory = memory;
    this.#events = events;
    this.#onAccess = onAccess;
  }

  read(address: number, size: AccessSize): number {
    if (this.#memory.contains(address, size)) return this.#memory.readInt(address, size);
    return this.#load("memory", this.#windowAt(address), address, size);
  }

  write(address: number, size: AccessSize, value: number): void {
    if (this.#memory.contains(address, size)) this.#memory.writeInt(address, size, value);
    else this.#store("memory", this.#windowAt(address), address, size, value);
  }

  in(port: number, size: AccessSize): number {
    return this.#load("port", this.#rangeAt(port), port, size);
  }

  out(port: number, size: AccessSize, value: number): void {
    this.#store("port", this.#rangeAt(port), port, size, value);
  }

  mapMemory(address: number, length: number, handler: BusHandler): Disposable {
    return this.#windows.add(mapping(address, length, handler));
  }

  mapPorts(port: number, length: number, handler: BusHandler): Disposable {
    const range = mapping(port, length, handler);
    const membership = this.#portRanges.add(range);
    this.#ports.fill(range, range.start, range.end);
    return {
      [Symbol.dispose]: () => {
        membership[Symbol.dispose]();
        this.#ports.fill(undefined, range.start, range.end);
        for (const other of this.#portRanges.all) this.#ports.fill(other, other.start, other.end);
      },
    };
  }

  #rangeAt(port: number): Mapping | undefined {
    if ((port & (PORT_COUNT - 1)) !== port) {
      throw new RangeError(`there is no port ${port}; ports run from 0 to 0xffff`);
    }
    return this.#ports[port];
  }

  #windowAt(address: number): Mapping | undefined {
    if (!isCount(address)) throw new RangeError(`${address} is not a physical address`);
    const windows = this.#windows.all;
    for (let index = windows.length - 1; index >= 0; index--) {
      const window = windows[index];
      if (address >= window.start && address < window.end) return window;
    }
    return undefined;
  }

  #load(space: Space, target: Mapping | undefined, address: number, size: AccessSize): number {
    const mask = maskOf(size);
    this.#onAccess();
    const value = ((target?.handler.read(address - target.start, size) ?? ALL_ONES) & mask) >>> 0;
    if (this.#events.has("io")) {
      this.#events.emit("io", { space, direction: "read", address, size, value });
    }
    return value;
  }

  #store(
    space: Space,
    target: Mapping | undefined,
    address: number,
    size: AccessSize,
    bits: number,
  ): void {
    const value = (bits & maskOf(size)) >>> 0;
    this.#onAccess();
    if (this.#events.has("io")) {
      this.#events.emit("io", { space, direction: "write", address, size, value });
    }
    target?.handler.write(address - target.start, size, value);
  }
}

function maskOf(size: AccessSize): number {
  if (size === 1) return 0xff;
  if (size === 2) return 0xffff;
  if (size === 4) return ALL_ONES;
  throw accessSizeError(size);
}

function isCount(value: number): boolean {
  return Number.isInteger(value) && value >= 0;
}

function mapping(start: number, length: number, handler: BusHandler): Mapping {
  if (!isCount(start) || !isCount(length)) {
    throw new RangeError(`cannot map ${length} bytes at ${start}: both must be whole numbers`);
  }
  if (typeof handler?.read !== "function" || typeof handler.write !== "function") {
    throw new TypeError("a bus handler needs read(offset, size) and write(offset, size, value)");
  }
  return { start, end: start + length, handler };
}
