/**
 * Shadow page tables.
 *
 * If the CPU walked the Guest's tables, the Guest could map any page it liked. So the CPU is served
 * from copies, and the Host checks each entry as it copies it. Copying everything at every change
 * would be hopeless, and three ideas avoid it:
 *
 * - Be lazy. A shadow starts empty, and gets an entry when the Guest first touches the page.
 * - Forget instead of updating. When the Guest says that an entry has changed, we drop our copy.
 * - Keep what is likely to be wanted again: the shadows of the last few processes, and the kernel's
 *   half, which is the same in all of them.
 *
 * The price is that a Guest must own up to its changes. One that does not is left with a stale
 * entry, as on hardware with a TLB, only for much longer.
 */

import { Cr4, PAGE_MASK, PAGE_SIZE } from "../../cpu/x86.ts";
import { hex } from "../../format.ts";
import { OLD_ABI, SWITCHER_ADDRESS } from "../../lguest/abi.ts";
import type { Guest } from "../../lguest/guest.ts";
import { saved } from "../../saved.ts";
import { GIB } from "../../size.ts";
import { Entry } from "../paging.ts";
import { Directory, SAVED_DIRECTORY, TABLE_SPAN } from "./directory.ts";
import {
  checkPage,
  type GuestPage,
  GuestTables,
  looksLikePae,
  PAE_TOP_ENTRIES,
} from "./guest-tables.ts";

const CACHED_SPACES = 4;
export const MAX_STACK_PAGES = 2;
/** In a shadow entry, a bit that the x86 leaves to software: compare it again before use. */
const SUSPECT = 1 << 9;

const STATE = saved.object({
  pae: saved.flag,
  kernelAddress: saved.u32,
  pinned: saved.list(saved.u32, 0, MAX_STACK_PAGES),
  kernel: SAVED_DIRECTORY,
  spaces: saved.list(
    saved.object({ root: saved.optional(saved.u32), user: SAVED_DIRECTORY }),
    1,
    CACHED_SPACES,
  ),
});

/** An address space: the Guest's tables, and our copy of their lower half. */
export interface Space {
  readonly original: GuestTables;
  readonly user: Directory;
}

/** The shadow entry that the Guest's entry calls for. */
function entryFor({ frame, flags }: GuestPage): number {
  // The Guest expects the first write to a page to mark it dirty, so that write must fault to us.
  const writable = flags & Entry.dirty ? flags & Entry.writable : 0;
  return frame + (Entry.present | flags & Entry.user | writable);
}

/** Whether a shadow entry lets through an access that the Guest's entry would stop or record. */
export function isStale(entry: number, page: GuestPage | undefined): boolean {
  if (!page || !(page.flags & Entry.accessed)) return true;
  return page.frame !== frameOf(entry) || (entry & ~entryFor(page) & ~SUSPECT & PAGE_MASK) !== 0;
}

export function frameOf(entry: number): number {
  return (entry & ~PAGE_MASK) >>> 0;
}

export class Shadow {
  pae = false;
  /** Where the shared half begins. */
  kernelAddress = SWITCHER_ADDRESS;
  /** An address in each page of the kernel's stack. */
  pinned: readonly number[] = [];
  kernel = new Directory();
  /** The current one first, and then by how lately they were used. */
  spaces: Space[];

  constructor(private readonly guest: Guest) {
    this.spaces = [this.#newSpace(undefined)];
  }

  get current(): Space {
    return this.spaces[0];
  }

  directoryFor(address: number, space: Space = this.current): Directory {
    return address >= this.kernelAddress ? this.kernel : space.user;
  }

  /**
   * The entry for an access that needs `rights`, copied now if need be. Most page faults end here,
   * and the Guest never learns of them. The answer is 0 if its own tables refuse the access.
   */
  lookUp(address: number, rights: number): number {
    const directory = this.directoryFor(address);
    let entry = directory.get(address);
    if (entry & SUSPECT) {
      entry = isStale(entry, this.current.original.peek(address)) ? 0 : entry - SUSPECT;
      directory.set(address, entry);
    }
    return entry && (entry & rights) === rights ? entry : this.#copy(address, rights);
  }

  #copy(address: number, rights: number): number {
    const { guest } = this;
    const page = this.current.original.find(address);
    if (!page || (page.flags & rights) !== rights) return 0;
    checkPage(guest, page);

    // A CPU would have left these marks, and the Guest's paging depends on them.
    const flags = page.flags | Entry.accessed | (rights & Entry.writable ? Entry.dirty : 0);
    if (flags !== page.flags && page.entryAddress !== undefined) {
      const { memory } = guest.vm;
      memory.writeInt(page.entryAddress, 1, memory.readInt(page.entryAddress, 1) | flags & 0xff);
    }
    const entry = entryFor({ frame: page.frame, flags });
    this.directoryFor(address).set(address, entry);
    guest.counters.shadowFaults++;
    return entry;
  }

  /**
   * A trap from ring 3 pushes its frame on the kernel's stack, and a CPU cannot stop half way
   * through that to have a shadow filled. So those pages are kept in, and writable.
   */
  pinStack(top: number, pages: number): void {
    this.pinned = Array.from({ length: pages }, (_, index) => top - 1 - index * PAGE_SIZE >>> 0);
    this.#insistOnStack();
  }

  #insistOnStack(): void {
    const missing = this.#refillStack();
    if (missing !== undefined) this.guest.kill(`bad stack page ${hex(missing)}`);
  }

  /** Follows every drop. Returns the first address that the Guest no longer maps, if any. */
  #refillStack(): number | undefined {
    return this.pinned.find((address) => !this.lookUp(address, Entry.writable));
  }

  /** The Guest's stand-in for loading CR3. */
  switchTo(root: number): void {
    if (this.current.original.root === undefined) this.#beginPaging(root);
    const space = this.#cached(root) ?? this.#newSpace(root);
    // 2.6.24 takes pages from a sleeping process in silence, and counts on the switch to flush.
    if (this.guest.abi === OLD_ABI) space.user.mark(SUSPECT);
    this.spaces = [space, ...this.spaces.filter((other) => other !== space)];
    this.spaces.splice(CACHED_SPACES);
    this.#flushUserTlb();
    this.#refillStack();
  }

  #beginPaging(root: number): void {
    const { cpu, memory } = this.guest.vm;
    this.pae = this.guest.abi !== OLD_ABI && looksLikePae(memory, root);
    if (this.pae) cpu.regs.cr4 |= Cr4.PAE;
    this.spaces = [];
    this.kernel.drop();
    cpu.flushTlb();
  }

  /** The Guest has changed the entry of one page, or wants it flushed. */
  dropPage(root: number, address: number, notice: GuestPage): void {
    const space = address >= this.kernelAddress ? this.current : this.#cached(root);
    const directory = space && this.directoryFor(address, space);
    if (!directory?.hasTable(address)) return;
    // The original copied such an entry at once, so this is when it found a bad one.
    const inUse = notice.flags & Entry.present && notice.flags & (Entry.accessed | Entry.dirty);
    if (inUse) checkPage(this.guest, notice);
    directory.set(address, 0);
    if (space !== this.current) return;
    this.guest.vm.cpu.flushTlb(address);
    this.#refillStack();
  }

  /** The Guest has changed an entry that leads to a table, and so all that lies under it. */
  dropRange(root: number, start: number, length: number): void {
    const space = this.#cached(root);
    if (space?.user.drop(start, length) && space === this.current) this.#flushUserTlb();
    if (this.kernel.drop(start, length)) this.guest.vm.cpu.flushTlb();
    this.#refillStack();
  }

  /** As `dropRange`, for PAE's middle level. We are told only the table, so we look for its owners. */
  dropMiddleEntry(table: number, index: number): void {
    for (const { original } of this.spaces) {
      for (let start = 0; start < PAE_TOP_ENTRIES * GIB; start += GIB) {
        if (original.middleTable(start) !== table) continue;
        this.dropRange(original.root!, start + index * TABLE_SPAN, TABLE_SPAN);
      }
    }
  }

  flushUser(): void {
    this.current.user.drop();
    this.#flushUserTlb();
    this.#refillStack();
  }

  flushAll(): void {
    for (const { user } of this.spaces) user.drop();
    this.kernel.drop();
    this.guest.vm.cpu.flushTlb();
    this.#insistOnStack();
  }

  /** The kernel's pages go into the TLB as global ones, so a load of CR3 spares them. */
  #flushUserTlb(): void {
    this.guest.vm.cpu.regs.cr3 = this.current.original.root ?? 0;
  }

  #cached(root: number): Space | undefined {
    return this.spaces.find(({ original }) => original.root === root);
  }

  #newSpace(root: number | undefined, user: Directory = new Directory()): Space {
    return { original: new GuestTables(this.guest, root, this.pae), user };
  }

  /** A Guest can tell a stale entry from a fresh one, so the entries are state. */
  save(): ReturnType<typeof STATE> {
    const { pae, kernelAddress } = this;
    const spaces = this.spaces.map(({ original, user }) => ({
      root: original.root,
      user: user.save(),
    }));
    return { pae, kernelAddress, pinned: [...this.pinned], kernel: this.kernel.save(), spaces };
  }

  restore(state: unknown): void {
    const { kernel, spaces, ...settings } = STATE(state, "shadow");
    Object.assign(this, settings);
    this.kernel = Directory.from(kernel);
    this.spaces = spaces.map(({ root, user }) => this.#newSpace(root, Directory.from(user)));
  }
}
