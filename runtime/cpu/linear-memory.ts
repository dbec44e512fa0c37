/** Every access that the TLB cannot serve: misses, faults, split operands, devices and code. */

import type { AccessSize, Machine } from "../machine.ts";
import type { AccessRange, PageAccess, PageMapping } from "../roles.ts";
import type { CodePages } from "./code-pages.ts";
import type { DebugRegisters } from "./debug-registers.ts";
import { Fault } from "./fault.ts";
import type { Hooks } from "./hooks.ts";
import { READ_BUFFER, WRITE_BUFFER } from "./layout.ts";
import type { CpuState } from "./state.ts";
import type { Tlb } from "./tlb.ts";
import { slotOf } from "./translations.ts";
import { Cr0, Flag, PAGE_MASK, PAGE_SIZE, Vector } from "./x86.ts";

export const Access = { read: 0, write: 1, modify: 2 } as const;
export type AccessName = keyof typeof Access;

/** What #AC demands of an operand, by its size. The odd sizes are those of the x87. */
const ALIGNMENTS: Record<number, number> = { 2: 2, 4: 4, 8: 8, 10: 8, 14: 2, 28: 4, 94: 2, 108: 4 };

/** In nanoseconds, roughly. */
const REACH_COST = 150;

/** The part of an operand that lies on one physical page. */
interface Piece {
  readonly address: number;
  readonly length: number;
}

export class LinearMemory {
  /** Where the operand in the write buffer belongs. */
  #unwritten: readonly Piece[] = [];
  readonly #ramOffset: number;

  constructor(
    private readonly vm: Machine,
    private readonly state: CpuState,
    private readonly tlb: Tlb,
    private readonly code: CodePages,
    private readonly debug: DebugRegisters,
    private readonly hooks: Hooks,
  ) {
    this.#ramOffset = vm.memory.backing.ramOffset;
  }

  get checksAlignment(): boolean {
    return this.state.hasFlag(Flag.AC) && (this.state.cr0 & Cr0.AM) !== 0;
  }

  isRam(page: number): boolean {
    return page + PAGE_SIZE <= this.vm.memory.backing.size;
  }

  /** Where an address of RAM lies in WebAssembly memory. */
  placeOf(physical: number): number {
    return this.#ramOffset + physical;
  }

  map(linear: number, access: PageAccess, user: boolean): PageMapping {
    const mapping = this.#tryToMap(linear, access, user);
    if (mapping instanceof Fault) throw mapping;
    return mapping;
  }

  /** Asks the MMU, unless the answer is known. */
  #tryToMap(linear: number, access: PageAccess, user: boolean): PageMapping | Fault {
    const { translations } = this.tlb;
    const slot = slotOf(linear, user);
    const known = translations.find(slot, access);
    if (known) return known;
    const mapping = this.vm.mmu.fill(linear, access, user);
    if ("page" in mapping) {
      translations.keep(slot, access, mapping);
      return mapping;
    }
    translations.drop(slot);
    this.state.cr2 = linear;
    return new Fault(Vector.PF, mapping.errorCode, linear);
  }

  /**
   * Checks an operand and gives its place in WebAssembly memory. If that is the write buffer,
   * `commit` must follow the store.
   */
  reach(linear: number, size: number, access: number, user: boolean = this.state.isUser): number {
    const place = this.tryToReach(linear, size, access, user);
    if (place instanceof Fault) throw place;
    return place;
  }

  /** A throw costs microseconds, and page faults are common. */
  tryToReach(linear: number, size: number, access: number, user: boolean): number | Fault {
    this.state.spend(REACH_COST);
    const write = access !== Access.read;
    if (user && this.checksAlignment && linear % (ALIGNMENTS[size] ?? 1) !== 0) {
      return new Fault(Vector.AC);
    }
    const length = Math.min(size, PAGE_SIZE - (linear & PAGE_MASK));
    const address = this.#translate(linear, write, user);
    if (address instanceof Fault) return address;
    const rest = length < size ? this.#translate((linear + length) >>> 0, write, user) : undefined;
    if (rest instanceof Fault) return rest;
    if (this.debug.active) this.watch(write ? "write" : "read", linear, size);

    if (this.hooks.onMemory) {
      this.#noteAccess("virtual", linear, size, access);
      this.#noteAccess("physical", address, length, access);
      if (rest !== undefined) this.#noteAccess("physical", rest, size - length, access);
    }

    if (rest === undefined && address + size <= this.vm.memory.backing.size) {
      if (write) this.noteWrite(address, size);
      return this.placeOf(address);
    }
    const pieces = [{ address, length }];
    if (rest !== undefined) pieces.push({ address: rest, length: size - length });
    const buffer = write ? WRITE_BUFFER : READ_BUFFER;
    if (write) this.#unwritten = pieces;
    if (access !== Access.write) {
      this.#overBus(pieces, buffer, (physical, place, width) => {
        this.#store(place, width, this.vm.bus.read(physical, width));
      });
    }
    return buffer;
  }

  commit(): void {
    this.#overBus(this.#unwritten, WRITE_BUFFER, (physical, place, width) => {
      const value = this.#load(place, width);
      if (!this.vm.memory.contains(physical, width)) {
        return this.vm.bus.write(physical, width, value);
      }
      // Not by the bus, where a watchpoint would take it for a device's.
      this.noteWrite(physical, width);
      this.#store(this.placeOf(physical), width, value);
    });
  }

  /** Reads an integer. The CPU's own accesses to its tables are never the user's. */
  read(linear: number, size: AccessSize, user = false): number {
    linear >>>= 0;
    const place = this.tlb.lookUp(linear, false, user) ||
      this.reach(linear, size, Access.read, user);
    return this.#load(place, size);
  }

  write(linear: number, size: AccessSize, value: number, user = false): void {
    linear >>>= 0;
    const place = this.tlb.lookUp(linear, true, user) ||
      this.reach(linear, size, Access.write, user);
    this.#store(place, size, value);
    if (place === WRITE_BUFFER) this.commit();
  }

  /** Hears of a write to RAM. If it changes code, the block now running may be stale. */
  noteWrite(address: number, length: number): void {
    if (this.code.noteWrite(address, length)) this.state.requestAttention();
  }

  /** Arranges a debug trap if an access hits a breakpoint. */
  watch(use: "read" | "write" | "port", address: number, size: number): void {
    const hits = this.debug.hits(use, address, size);
    this.debug.pending |= hits;
    if (hits) this.state.requestAttention();
  }

  #noteAccess(space: AccessRange["space"], address: number, size: number, access: number): void {
    const hit = { address, size, write: access !== Access.read, eip: this.state.eip };
    if (this.hooks.noteAccess(space, hit, access !== Access.write)) this.state.requestAttention();
  }

  #translate(linear: number, write: boolean, user: boolean): number | Fault {
    const mapping = this.#tryToMap(linear, write ? "write" : "read", user);
    if (mapping instanceof Fault) return mapping;
    const watched = this.debug.watchesPage(linear) ||
      this.hooks.watchesPage(linear, mapping.page) || user && this.checksAlignment;
    if (this.isRam(mapping.page) && !watched) {
      const writableFrom = mapping.writable ? this.code.endOfCode(mapping.page) : PAGE_SIZE;
      this.tlb.allowData(linear, user, mapping.page, writableFrom);
    }
    return mapping.page + (linear & PAGE_MASK);
  }

  /** Splits an operand into accesses of the widths that the bus has. */
  #overBus(
    pieces: readonly Piece[],
    place: number,
    transfer: (physical: number, place: number, width: AccessSize) => void,
  ): void {
    for (const { address, length } of pieces) {
      for (let done = 0; done < length;) {
        const width = length - done >= 4 ? 4 : length - done >= 2 ? 2 : 1;
        transfer(address + done, place, width);
        done += width;
        place += width;
      }
    }
  }

  #load(place: number, size: AccessSize): number {
    const { view } = this.state;
    if (size === 4) return view.getUint32(place, true);
    return size === 2 ? view.getUint16(place, true) : view.getUint8(place);
  }

  #store(place: number, size: AccessSize, value: number): void {
    const { view } = this.state;
    if (size === 4) view.setUint32(place, value, true);
    else if (size === 2) view.setUint16(place, value, true);
    else view.setUint8(place, value);
  }
}
