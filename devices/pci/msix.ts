/** MSI-X (PCI Local Bus 3.0, section 6.8.2): a table of messages, each of which can be masked. */

import { viewOf } from "../../runtime/bytes.ts";
import type { AccessSize, BusHandler } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import { gather, pack, scatter, u16, u32, withBits, zeros } from "../bytes.ts";

export const MSIX_CAPABILITY = 0x11;
/** The bits of Message Control, which lies at offset 2 of the capability. */
export const MSIX_CONTROL = { enabled: 1 << 15, masked: 1 << 14 };

const ENTRY = { size: 16, address: 0, data: 8, control: 12 };
const ENTRY_MASKED = 1;
const SMALLEST_BAR = 0x1000;

/** An interrupt, as a write to memory. */
export interface Message {
  readonly address: number;
  readonly data: number;
}

/** What the table needs from its function. */
export interface MsixOwner {
  control(): number;
  maySend(): boolean;
  send(message: Message): void;
}

/** Serves the BAR: the table, and straight after it the pending bits. */
export class Msix implements BusHandler {
  readonly barSize: number;
  readonly #table: Uint8Array;
  readonly #pending: Uint8Array;

  constructor(readonly vectors: number, private readonly owner: MsixOwner) {
    this.#table = zeros(vectors * ENTRY.size);
    this.#pending = zeros(8 * Math.ceil(vectors / 64));
    const used = this.#table.length + this.#pending.length;
    this.barSize = Math.max(2 ** Math.ceil(Math.log2(used)), SMALLEST_BAR);
    for (let vector = 0; vector < vectors; vector++) {
      this.#table[vector * ENTRY.size + ENTRY.control] = ENTRY_MASKED;
    }
  }

  get isEnabled(): boolean {
    return (this.owner.control() & MSIX_CONTROL.enabled) !== 0;
  }

  /** The capability, from Message Control on. */
  capabilityBody(bar: number): Uint8Array {
    return pack(u16(this.vectors - 1), u32(bar), u32(this.#table.length | bar));
  }

  /** The name of the bit that masks a vector, if one does. */
  maskOf(vector: number): string | undefined {
    if (this.owner.control() & MSIX_CONTROL.masked) return "Function Mask, in Message Control";
    const isMasked = this.#table[vector * ENTRY.size + ENTRY.control] & ENTRY_MASKED;
    return isMasked ? "bit 0 of its Vector Control" : undefined;
  }

  messageOf(vector: number): Message {
    const entry = viewOf(this.#table.subarray(vector * ENTRY.size));
    const address = Number(entry.getBigUint64(ENTRY.address, true));
    return { address, data: entry.getUint32(ENTRY.data, true) };
  }

  /** Sends a vector's message, or leaves it pending until it can be sent. */
  signal(vector: number): void {
    const waits = !this.isEnabled || !this.owner.maySend() || this.maskOf(vector) !== undefined;
    this.#pending[vector >> 3] = withBits(this.#pending[vector >> 3], 1 << vector % 8, waits);
    if (!waits) this.owner.send(this.messageOf(vector));
  }

  sendPending(): void {
    for (let vector = 0; vector < this.vectors; vector++) {
      if (this.#pending[vector >> 3] >> vector % 8 & 1) this.signal(vector);
    }
  }

  read(offset: number, size: AccessSize): number {
    const table = this.#table;
    return gather(offset, size, (at) => table[at] ?? this.#pending[at - table.length] ?? 0);
  }

  write(offset: number, size: AccessSize, value: number): void {
    scatter(offset, size, value, (at, byte) => {
      const field = at % ENTRY.size;
      if (field < ENTRY.control) this.#table[at] = byte;
      else if (field === ENTRY.control) this.#table[at] = byte & ENTRY_MASKED;
    });
    this.sendPending();
  }

  save(): unknown {
    return { table: this.#table.slice(), pending: this.#pending.slice() };
  }

  restore(untrusted: unknown): void {
    const { table, pending } = saved.object({
      table: saved.bytes(this.#table.length),
      pending: saved.bytes(this.#pending.length),
    })(untrusted);
    this.#table.set(table);
    this.#pending.set(pending);
  }
}
