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

const PLACEHOLDER = "%s";
const NOT_TEXT = /[^ -~\t\n]/;
const BUFFER_SIZE = 1024;
/** The log and the buffer lie this near to the IDT, as all three are static data. */
const DATA_REACH = 4 * MIB;
/** The kernel's constants lie a little farther off. */
const CONSTANT_REACH = 16 * MIB;
/** A log record has no terminator, so this many bytes of the next may pass for its text. */
const MAX_OVERRUN = 8;
const SHORTEST_REASON = 4;
/** A guest that fills its memory with the words must not hold the host up. */
const MAX_MATCHES = 32;

export class PanicSearch {
  readonly #vm: Machine;
  /** The physical address at which the IDT was last seen. */
  idtAddress: number | undefined;

  constructor(vm: Machine) {
    this.#vm = vm;
  }

  /** Notes where the kernel lies. Its last act may be to drop its IDT, so call this now and then. */
  locateKernel(): void {
    const { base, limit } = this.#vm.regs.idtr;
    if (base !== 0 && limit !== 0) this.idtAddress = this.#vm.mmu.translate(base);
  }

  /** The panic's message, if there has been one. */
  find(): string | undefined {
    const data = this.#kernelData(DATA_REACH);
    for (const record of findSignature(data, PANIC_PREFIX).take(MAX_MATCHES)) {
      const logged = textAt(data, record + PANIC_PREFIX.length);
      if (logged.length < SHORTEST_REASON || logged.startsWith(PLACEHOLDER)) continue;
      const certain = logged.slice(0, Math.max(SHORTEST_REASON, logged.length - MAX_OVERRUN));
      const reason = buffersHolding(data, certain).find((reason) => logged.startsWith(reason));
      if (reason) return PANIC_PREFIX + reason.split("\n")[0];
    }
    return undefined;
  }

  /** Whether the kernel is in plain view, and its panic() has not produced `message`. */
  disproves(message: string): boolean {
    const reason = message.slice(PANIC_PREFIX.length);
    if (reason.length < SHORTEST_REASON || NOT_TEXT.test(reason)) return false;
    const data = this.#kernelData(CONSTANT_REACH);
    const inView = !findSignature(data, PANIC_PREFIX + PLACEHOLDER).next().done;
    return inView && buffersHolding(data, reason).next().done === true;
  }

  #kernelData(reach: number): Uint8Array {
    this.locateKernel();
    const { memory } = this.#vm;
    if (this.idtAddress === undefined || this.idtAddress >= memory.size) return new Uint8Array();
    const start = Math.max(0, this.idtAddress - reach);
    return memory.read(start, Math.min(2 * reach, memory.size - start));
  }
}

/** The text of each buffer that starts with `beginning`, and has only zeros after its text. */
function* buffersHolding(data: Uint8Array, beginning: string): Generator<string> {
  const starts = findSignature(data, beginning)
    .filter((start) => !hasSignature(data, start - PANIC_PREFIX.length, PANIC_PREFIX));
  for (const start of starts.take(MAX_MATCHES)) {
    const text = textAt(data, start);
    const rest = data.subarray(start + text.length, start + BUFFER_SIZE);
    if (rest.every((byte) => byte === 0)) yield text.trimEnd();
  }
}

function textAt(data: Uint8Array, start: number): string {
  return String.fromCharCode(...data.subarray(start, start + BUFFER_SIZE)).split(NOT_TEXT, 1)[0];
}
