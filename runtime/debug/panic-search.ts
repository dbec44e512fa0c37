/**
 * Finds a Linux panic in memory, without symbols.
 *
 * panic() formats its reason into a static buffer and then logs it. Anyone can put the words in the
 * log, but only a real panic leaves the reason in both places.
 */

import { findSignature, hasSignature } from "../bytes.ts";
import type { Machine } from "../machine.ts";
import { MIB } from "../size.ts";

export const PANIC_PREFIX = "Kernel panic - not syncing: ";

const BUFFER_SIZE = 1024;
/** The log and the buffer are static data, and lie this near to the IDT, which is too. */
const REACH = 4 * MIB;
/** A log record has no terminator, so this many bytes of the next may pass for its text. */
const MAX_OVERRUN = 8;
const SHORTEST_REASON = 4;
/** A guest that fills its memory with the words must not hold the host up. */
const MAX_MATCHES = 16;

export class PanicSearch {
  readonly #vm: Machine;
  #idtAddress: number | undefined;

  constructor(vm: Machine) {
    this.#vm = vm;
  }

  /** Notes where the kernel lies. Its last act may be to drop its IDT, so call this now and then. */
  locateKernel(): void {
    const { base, limit } = this.#vm.regs.idtr;
    if (base !== 0 && limit !== 0) this.#idtAddress = this.#vm.mmu.translate(base);
  }

  /** The panic's message, if there has been one. */
  find(): string | undefined {
    this.locateKernel();
    const { memory } = this.#vm;
    if (this.#idtAddress === undefined || this.#idtAddress >= memory.size) return undefined;
    const start = Math.max(0, this.#idtAddress - REACH);
    const data = memory.read(start, Math.min(2 * REACH, memory.size - start));
    for (const record of findSignature(data, PANIC_PREFIX).take(MAX_MATCHES)) {
      const reason = bufferedReason(data, textAt(data, record + PANIC_PREFIX.length));
      if (reason) return PANIC_PREFIX + reason.split("\n")[0];
    }
    return undefined;
  }
}

/** Looks for a buffer that holds the start of `logged` and then nothing but zeros. */
function bufferedReason(data: Uint8Array, logged: string): string | undefined {
  // "%s" follows the words in the kernel's own format strings.
  if (logged.length < SHORTEST_REASON || logged.startsWith("%s")) return undefined;
  const certain = logged.slice(0, Math.max(SHORTEST_REASON, logged.length - MAX_OVERRUN));
  for (const start of findSignature(data, certain).take(MAX_MATCHES)) {
    if (hasSignature(data, start - PANIC_PREFIX.length, PANIC_PREFIX)) continue;
    const reason = textAt(data, start).trimEnd();
    // The byte after the reason may once have been its newline.
    const rest = data.subarray(start + reason.length + 1, start + BUFFER_SIZE);
    if (logged.startsWith(reason) && rest.every((byte) => byte === 0)) return reason;
  }
  return undefined;
}

function textAt(data: Uint8Array, start: number): string {
  const characters = String.fromCharCode(...data.subarray(start, start + BUFFER_SIZE));
  return characters.split(/[^ -~\t\n]/, 1)[0];
}
