/** The page tables of the x86, in both of their 32-bit forms (Intel SDM volume 3, chapter 4). */

import { Cr0, Cr4, Efer, PAGE_MASK, PAGE_SHIFT, PHYSICAL_ADDRESS_BITS } from "../cpu/x86.ts";
import type { Memory } from "../machine.ts";
import type { PageWalk, PageWalkStep, Registers } from "../roles.ts";

export const Entry = {
  present: 1 << 0,
  writable: 1 << 1,
  user: 1 << 2,
  writeThrough: 1 << 3,
  uncached: 1 << 4,
  accessed: 1 << 5,
  dirty: 1 << 6,
  large: 1 << 7,
  global: 1 << 8,
} as const;
/** In the high word of a PAE entry. */
export const NO_EXECUTE = 1 << 31;

const HIGH_ADDRESS_MASK = (1 << (PHYSICAL_ADDRESS_BITS - 32)) - 1;
/** In an entry for a large page, the bits from here up to its frame are not part of the address. */
const LARGE_SPARE_SHIFT = 13;

interface Level {
  readonly name: PageWalkStep["level"];
  readonly shift: number;
  readonly indexMask: number;
}

const TWO_LEVELS: readonly Level[] = [
  { name: "pde", shift: 22, indexMask: 0x3ff },
  { name: "pte", shift: PAGE_SHIFT, indexMask: 0x3ff },
];
const PAE_LEVELS: readonly Level[] = [
  { name: "pdpte", shift: 30, indexMask: 3 },
  { name: "pde", shift: 21, indexMask: 0x1ff },
  { name: "pte", shift: PAGE_SHIFT, indexMask: 0x1ff },
];
const PAE_ROOT_ALIGNMENT = 32;

/** One entry, as it was read. */
export class Step {
  level: Level = TWO_LEVELS[0];
  index = 0;
  address = 0;
  low = 0;
  high = 0;
  target = 0;
  large = false;
  hasReservedBits = false;

  get leadsOn(): boolean {
    return (this.low & Entry.present) !== 0 && !this.hasReservedBits;
  }

  /** For the last entry of a walk that found its page. */
  physicalOf(linear: number): number {
    return this.target + (linear & (1 << this.level.shift) - 1);
  }
}

/** Room for the longest walk. */
export function emptySteps(): Step[] {
  return PAE_LEVELS.map(() => new Step());
}

/** The guest's tables as the control registers now select them. It only reads. */
export class PageTables {
  readonly mode: PageWalk["mode"];
  readonly writeProtect: boolean;
  readonly globalPages: boolean;
  readonly noExecute: boolean;
  readonly #largePages: boolean;
  readonly #root: number;
  readonly #memory: Memory;

  constructor(memory: Memory, { cr0, cr3, cr4, efer }: Registers) {
    const pae = (cr4 & Cr4.PAE) !== 0;
    this.mode = !(cr0 & Cr0.PG) ? "off" : pae ? "pae" : "2-level";
    this.writeProtect = (cr0 & Cr0.WP) !== 0;
    this.globalPages = (cr4 & Cr4.PGE) !== 0;
    this.noExecute = pae && (efer & Efer.NXE) !== 0;
    this.#largePages = pae || (cr4 & Cr4.PSE) !== 0;
    this.#root = (cr3 & (pae ? -PAE_ROOT_ALIGNMENT : ~PAGE_MASK)) >>> 0;
    this.#memory = memory;
  }

  /** The entries down to the page, or down to the first that leads nowhere. */
  walk(linear: number): { steps: Step[]; physical: number | undefined } {
    if (this.mode === "off") return { steps: [], physical: linear };
    const steps = emptySteps();
    steps.length = this.descend(linear, steps);
    const last = steps.at(-1)!;
    return { steps, physical: last.leadsOn ? last.physicalOf(linear) : undefined };
  }

  /** Like `walk` with paging on, but it overwrites `steps`, and gives how many it took. */
  descend(linear: number, steps: readonly Step[]): number {
    const levels = this.mode === "pae" ? PAE_LEVELS : TWO_LEVELS;
    let table = this.#root;
    for (let depth = 0;; depth++) {
      const level = levels[depth];
      const step = this.#read(steps[depth], level, table, linear >>> level.shift & level.indexMask);
      if (!step.leadsOn || step.large || level.shift === PAGE_SHIFT) return depth + 1;
      table = step.target;
    }
  }

  /** The processor checks the four top entries of PAE as soon as it is pointed at them. */
  get rootIsValid(): boolean {
    const [top] = PAE_LEVELS;
    for (let index = 0; this.mode === "pae" && index <= top.indexMask; index++) {
      const { low, hasReservedBits } = this.#read(new Step(), top, this.#root, index);
      if (low & Entry.present && hasReservedBits) return false;
    }
    return true;
  }

  #read(step: Step, level: Level, table: number, index: number): Step {
    const pae = this.mode === "pae";
    const address = table + index * (pae ? 8 : 4);
    // Outside RAM there is no table, only entries that are not present.
    const inRam = address < this.#memory.size;
    const low = inRam ? this.#memory.readInt(address, 4) | 0 : 0;
    const high = inRam && pae ? this.#memory.readInt(address + 4, 4) | 0 : 0;
    const large = level.name === "pde" && this.#largePages && (low & Entry.large) !== 0;
    const frame = (low & -1 << (large ? level.shift : PAGE_SHIFT)) >>> 0;
    const spare = large ? (low & (1 << level.shift) - 1) >>> LARGE_SPARE_SHIFT : 0;

    // Without PAE, the spare bits of a large page carry the top of its address (PSE-36).
    const top = pae ? high & ~(this.noExecute && level.name !== "pdpte" ? NO_EXECUTE : 0) : spare;
    step.hasReservedBits = (top & ~HIGH_ADDRESS_MASK) !== 0 || pae && spare !== 0;
    step.target = (top & HIGH_ADDRESS_MASK) * 2 ** 32 + frame;
    step.level = level;
    step.index = index;
    step.address = address;
    step.low = low;
    step.high = high;
    step.large = large;
    return step;
  }
}

export function describeStep({ level, index, address, low, high, target }: Step): PageWalkStep {
  const flags = Object.entries(Entry).filter(([, bit]) => low & bit).map(([name]) => name);
  if (high & NO_EXECUTE) flags.push("noExecute");
  return { level: level.name, index, address, target, flags };
}
