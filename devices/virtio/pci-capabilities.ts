/** The PCI capabilities by which a driver finds the structures of virtio 1 (section 4.1.4). */

import { viewOf } from "../../runtime/bytes.ts";
import { hex } from "../../runtime/format.ts";
import type { AccessSize, BusHandler } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { gather, pack, scatter, u32, zeros } from "../bytes.ts";
import type { Capability } from "../pci/function.ts";
import type { DeviceCore } from "./transport.ts";

export const VENDOR_CAPABILITY = 0x09;
export const CAPABILITY_TYPE = { common: 1, notify: 2, isr: 3, device: 4, window: 5 } as const;
export const CAPABILITY = { type: 3, bar: 4, offset: 8, length: 12, size: 16 } as const;

/** The fields of the window, counted from its `bar`. */
const WINDOW = { bar: 0, offset: 4, length: 8, data: 12, size: 16 };

export function regionCapability(
  type: number,
  bar: number,
  offset: number,
  length: number,
  more: Uint8Array = zeros(0),
): Capability {
  const body = pack(CAPABILITY.size + more.length, type, u32(bar), u32(offset), u32(length), more);
  return { id: VENDOR_CAPABILITY, body };
}

/** Lets a driver that cannot map the BAR reach it through configuration space (section 4.1.4.9). */
export class ConfigWindow implements BusHandler {
  readonly capability: Capability = {
    ...regionCapability(CAPABILITY_TYPE.window, 0, 0, 0, zeros(4)),
    registers: { from: CAPABILITY.bar, handler: this },
  };
  readonly #fields = zeros(WINDOW.size);

  constructor(
    private readonly core: DeviceCore,
    private readonly barIndex: number,
    private readonly bar: BusHandler,
    private readonly barSize: number,
  ) {}

  read(offset: number, size: AccessSize): number {
    const access = this.#target(offset);
    if (access) this.#store(WINDOW.data, access[1], this.bar.read(...access));
    return this.#load(offset, size);
  }

  write(offset: number, size: AccessSize, value: number): void {
    this.#store(offset, size, value);
    const access = this.#target(offset);
    if (access) this.bar.write(...access, this.#load(WINDOW.data, access[1]));
  }

  save(): unknown {
    return this.#fields.slice();
  }

  restore(untrusted: unknown): void {
    this.#fields.set(saved.bytes(WINDOW.size)(untrusted));
  }

  #target(touched: number): [offset: number, size: AccessSize] | undefined {
    if (touched !== WINDOW.data) return undefined;
    const bar = this.#fields[WINDOW.bar];
    const offset = viewOf(this.#fields).getUint32(WINDOW.offset, true);
    const size = viewOf(this.#fields).getUint32(WINDOW.length, true);
    const fits = bar === this.barIndex && offset % size === 0 && offset + size <= this.barSize;
    if (fits && (size === 1 || size === 2 || size === 4)) return [offset, size];
    // Whatever dumps configuration space, as lspci does, reads a window that nobody has aimed.
    if (this.#fields.every((byte) => byte === 0)) return undefined;
    const aim = `bar ${bar}, offset ${hex(offset)} and length ${size}`;
    this.core.breach("window-access", `pci_cfg_data was used with ${aim}`);
  }

  #load(offset: number, size: AccessSize): number {
    return gather(offset, size, (at) => this.#fields[at] ?? 0);
  }

  #store(offset: number, size: AccessSize, value: number): void {
    scatter(offset, size, value, (at, byte) => this.#fields[at] = byte);
  }
}
