/**
 * The Guest's own page tables, which the CPU never sees.
 *
 * The Guest keeps them just as it would on hardware, and may write anything there. So the Host
 * reads them as it would any other request: with suspicion.
 */

import { Cr0, Cr4, PAGE_MASK } from "../../cpu/x86.ts";
import { OLD_ABI, SWITCHER_ADDRESS } from "../../lguest/abi.ts";
import type { Guest } from "../../lguest/guest.ts";
import type { Memory } from "../../machine.ts";
import type { Registers } from "../../roles.ts";
import { Entry, PageTables, type Step } from "../paging.ts";

export const PAE_ENTRY_SIZE = 8;
export const PAE_TOP_ENTRIES = 4;

const RIGHTS = Entry.writable | Entry.user;
/** All that an entry which leads to a table may say. Large pages, for one, are not shadowed. */
const DIRECTORY_FLAGS = Entry.present | RIGHTS | Entry.accessed | Entry.dirty;
/** Before it has tables, the Guest's kernel finds every page at its physical address. */
const UNPAGED_FLAGS = Entry.present | Entry.writable | Entry.accessed | Entry.dirty;

/** What the Guest's tables say of one page. */
export interface GuestPage {
  readonly frame: number;
  /** The flags of its entry, less the rights that a higher level withholds. */
  readonly flags: number;
  /** The physical address of its entry, if it has one. */
  readonly entryAddress?: number;
}

/**
 * The original Host was built either with PAE or without, and its Guest had to match, so no Guest
 * says which it uses. Its first table gives it away: only PAE's top entries have no rights in them.
 */
export function looksLikePae(memory: Memory, root: number): boolean {
  if (!memory.contains(root, PAE_TOP_ENTRIES * PAE_ENTRY_SIZE)) return false;
  const flags = Array.from(
    { length: PAE_TOP_ENTRIES },
    (_, index) => memory.readInt(root + index * PAE_ENTRY_SIZE, 4) & PAGE_MASK,
  );
  return flags.find((bits) => bits & Entry.present) === Entry.present;
}

export class GuestTables {
  readonly tables: PageTables;

  /** `root` is undefined until the Guest has given us tables. */
  constructor(private readonly guest: Guest, readonly root: number | undefined, pae: boolean) {
    const controls = { cr0: root === undefined ? 0 : Cr0.PG, cr3: root, cr4: pae ? Cr4.PAE : 0 };
    this.tables = new PageTables(guest.vm.memory, { ...controls, efer: 0 } as Registers);
  }

  /** Only looks. */
  peek(address: number): GuestPage | undefined {
    const { steps, physical } = this.tables.walk(address);
    return physical === undefined ? undefined : pageOf(steps, address);
  }

  /** As `peek`, and kills a Guest whose directories make no sense. */
  find(address: number): GuestPage | undefined {
    const { guest } = this;
    const { steps } = this.tables.walk(address);
    const [top] = steps;
    if (top) guest.checkReadable(top.address, this.tables.mode === "pae" ? PAE_ENTRY_SIZE : 4);
    if (address >= SWITCHER_ADDRESS) {
      const claimed = guest.abi === OLD_ABI && top?.low & Entry.present;
      return claimed ? guest.kill("attempt to access switcher pages") : undefined;
    }
    for (const step of steps) {
      if (!(step.low & Entry.present)) return undefined;
      if (step.level.name !== "pte") this.#checkDirectoryEntry(step, step === top);
    }
    return pageOf(steps, address);
  }

  /** PAE only: the physical address of the middle table under one top entry, if there is one. */
  middleTable(address: number): number | undefined {
    const [top] = this.tables.walk(address).steps;
    return top?.low & Entry.present ? top.target : undefined;
  }

  #checkDirectoryEntry({ level, low, target, hasReservedBits }: Step, isTop: boolean): void {
    const allowed = level.name === "pdpte" ? Entry.present : DIRECTORY_FLAGS;
    const inRam = target < this.guest.vm.memory.limit && !hasReservedBits;
    if (inRam && !(low & PAGE_MASK & ~allowed)) return;
    this.guest.kill(isTop ? "bad page directory entry" : "bad page middle directory entry");
  }
}

/** The check that keeps the Guest in its own memory: no other frame gets into a shadow. */
export function checkPage(guest: Guest, { frame, flags }: GuestPage): void {
  const forbidden = guest.abi === OLD_ABI ? Entry.large | Entry.writeThrough : Entry.large;
  const isOwn = frame < guest.vm.memory.limit || frame < guest.launcher.end;
  if (flags & forbidden || !isOwn) guest.kill("bad page table entry");
}

/** An entry as the Guest passes it in a hypercall. */
export function pageFromWords(low: number, high: number): GuestPage {
  return { frame: (high >>> 0) * 2 ** 32 + ((low & ~PAGE_MASK) >>> 0), flags: low & PAGE_MASK };
}

function pageOf(steps: readonly Step[], address: number): GuestPage {
  const leaf = steps.at(-1);
  if (!leaf) return pageFromWords(address & ~PAGE_MASK | UNPAGED_FLAGS, 0);
  const { frame, flags } = pageFromWords(leaf.low, leaf.high);
  const withheld = ~(steps.at(-2) ?? leaf).low & RIGHTS;
  return { frame, flags: flags & ~withheld, entryAddress: leaf.address };
}
