/** `vm.lguest`: a window on the Host. All of it is plain data, and looking changes nothing. */

import { DESCRIPTOR_BYTES } from "../cpu/descriptor.ts";
import { PAGE_SIZE } from "../cpu/x86.ts";
import { hex } from "../format.ts";
import { callsOf } from "../hypercalls/lguest/calls.ts";
import type { Machine } from "../machine.ts";
import { Entry } from "../mmu/paging.ts";
import type { Directory } from "../mmu/shadow/directory.ts";
import { frameOf, isStale, type Space } from "../mmu/shadow/shadow.ts";
import { checkLinearRange } from "../mmu/inspect.ts";
import type { Hypercall } from "../roles.ts";
import { alignDown } from "../size.ts";
import { SLOT_USES } from "../switcher/lguest/segments.ts";
import { goesDirect } from "../switcher/lguest/traps.ts";
import { HOST, type Host, hostOf } from "./host.ts";

/** What the Host has done so far. */
export interface LguestStats {
  /** Every time that the Guest left the CPU by a trap, hypercalls included. */
  readonly exits: number;
  /** By name, whether made at once or from the async ring. */
  readonly hypercalls: Readonly<Record<string, number>>;
  /** Those of them that came by the async ring, and so cost no exit. */
  readonly batchedHypercalls: number;
  /** Entries copied from the Guest's page tables, unknown to the Guest. */
  readonly shadowFaults: number;
  /** Traps that on hardware would have reached the Guest without the Host. */
  readonly directTraps: number;
  /** Traps that the Host had to hand on. */
  readonly reflectedTraps: number;
  /** Virtual interrupts delivered. */
  readonly interrupts: number;
  /** Privileged instructions that the Host did for the Guest. */
  readonly emulated: number;
}

/** One page of the shadow tables, beside what the Guest's own tables say of it now. */
export interface ShadowEntry {
  /** The linear address of the page. */
  readonly address: number;
  readonly physical: number;
  /** False for a clean page, even if the Guest allows writing. */
  readonly writable: boolean;
  readonly user: boolean;
  /** It is part of the kernel's stack, which the Host keeps shadowed. */
  readonly pinned: boolean;
  /** The Guest has changed its entry, and has not told the Host yet. */
  readonly stale: boolean;
  /** Undefined if the Guest no longer maps the page. */
  readonly guest: { readonly physical: number; readonly flags: readonly string[] } | undefined;
}

/** All of the shadow page tables. */
export interface ShadowListing {
  /** The physical address of the Guest's directory; undefined until it has given one. */
  readonly current: number | undefined;
  /** The entries from the kernel's address up, which all directories share. */
  readonly kernel: readonly ShadowEntry[];
  /** The cached directories, the most recent first, each with its entries below the kernel. */
  readonly directories: readonly {
    readonly root: number | undefined;
    readonly current: boolean;
    readonly entries: readonly ShadowEntry[];
  }[];
}

/** A gate that the Guest has given the Host. */
export interface GateInfo {
  readonly vector: number;
  readonly handler: number;
  readonly type: "interrupt" | "trap";
  /** The least privileged ring that may use it with `int`. */
  readonly dpl: number;
  readonly path: "direct" | "reflected";
}

/** An entry of the real GDT, as the Host has fixed it up. */
export interface SegmentEntry {
  readonly index: number;
  readonly selector: number;
  /** What the slot is for, if it has a fixed use. */
  readonly use?: string;
  readonly kind: "code" | "data" | "system";
  readonly base: number;
  readonly limit: number;
  readonly dpl: number;
}

/** What the Guest and the Host have told each other. */
export interface LguestData {
  /** The physical address of `lguest_data`. */
  readonly address: number;
  readonly irqEnabled: boolean;
  /** A bit for each line. */
  readonly blockedInterrupts: number;
  readonly pendingInterrupts: number;
  readonly cr2: number;
  readonly kernelAddress: number;
  readonly halted: boolean;
  /** The stack for traps from ring 3. */
  readonly stack: { readonly selector: number; readonly top: number; readonly pages: number };
}

/** The lguest Host, seen from outside. */
export interface LguestHost {
  /** `4.1` is the last ABI, which Linux spoke until 4.13. */
  readonly abi: "2.6.24" | "4.1";
  stats(): LguestStats;
  /** A `hypercall` event as text, with its arguments named. Call it from the listener. */
  decode(call: Hypercall): string;
  shadow(): ShadowListing;
  /** The shadow of one page of the current address space, if there is one. */
  shadowAt(address: number): ShadowEntry | undefined;
  /** The gates that are present. */
  idt(): GateInfo[];
  /** The descriptors that are present. */
  gdt(): SegmentEntry[];
  /** Undefined until the Guest's first hypercall. */
  data(): LguestData | undefined;
}

const views = new WeakMap<Machine, LguestHost>();

/** Undefined on a board that has no Host. */
export function lguestHostOf(vm: Machine): LguestHost | undefined {
  if (!views.has(vm) && vm.modules.some(({ name }) => name === HOST)) {
    views.set(vm, viewOf(hostOf(vm)));
  }
  return views.get(vm);
}

function viewOf(host: Host): LguestHost {
  const { guest, shadow, page } = host;
  return {
    abi: guest.abi.name,
    stats: () => ({ ...guest.counters, hypercalls: Object.fromEntries(host.callCounts) }),
    decode: (call) => decode(host, call),
    shadow: () => listShadow(host),
    shadowAt(address) {
      checkLinearRange(address, 1);
      const entry = shadow.directoryFor(address).get(address);
      if (!entry) return undefined;
      return describeEntry(host, shadow.current, alignDown(address, PAGE_SIZE), entry);
    },
    idt: () =>
      page.idt.present().map(([vector, gate]) => ({
        vector,
        handler: gate.gateOffset,
        type: gate.systemType === "trap-gate" ? "trap" : "interrupt",
        dpl: gate.dpl,
        path: goesDirect(vector, gate) ? "direct" : "reflected",
      })),
    gdt: () =>
      page.gdt.present().map(([index, { isCode, isData, base, limit, dpl }]) => ({
        index,
        selector: index * DESCRIPTOR_BYTES | dpl,
        use: SLOT_USES[index],
        kind: isCode ? "code" : isData ? "data" : "system",
        base,
        limit,
        dpl,
      })),
    data: () => describeData(host),
  };
}

function decode({ guest, ring, shadow }: Host, { number, name, args }: Hypercall): string {
  const known = callsOf(guest.abi).find((call) => call.number === number);
  const shown = known?.parameters.map((parameter, at) => `${parameter}=${hex(args[at])}`) ??
    args.map((value) => hex(value));
  if (name === "SET_PTE" && shadow.pae) shown.push(`high=${hex(args[3])}`);
  const text = `${name ?? `hypercall ${number}`}(${shown.join(", ")})`;
  return ring.isDraining ? `${text} [batched]` : text;
}

function listShadow(host: Host): ShadowListing {
  const { current, kernel, spaces } = host.shadow;
  const list = (space: Space, directory: Directory): ShadowEntry[] =>
    [...directory.entries()].map(([address, entry]) => describeEntry(host, space, address, entry));
  return {
    current: current.original.root,
    kernel: list(current, kernel),
    directories: spaces.map((space) => ({
      root: space.original.root,
      current: space === current,
      entries: list(space, space.user),
    })),
  };
}

function describeEntry(host: Host, space: Space, address: number, entry: number): ShadowEntry {
  const page = space.original.peek(address);
  return {
    address,
    physical: frameOf(entry),
    writable: (entry & Entry.writable) !== 0,
    user: (entry & Entry.user) !== 0,
    pinned: host.shadow.pinned.some((within) => alignDown(within, PAGE_SIZE) === address),
    stale: isStale(entry, page),
    guest: page && {
      physical: page.frame,
      flags: Object.entries(Entry).filter(([, bit]) => page.flags & bit).map(([name]) => name),
    },
  };
}

function describeData({ guest, shadow, page, interrupts }: Host): LguestData | undefined {
  if (guest.dataAddress === undefined) return undefined;
  return {
    address: guest.dataAddress,
    irqEnabled: guest.irqEnabled,
    blockedInterrupts: guest.get("blockedInterrupts"),
    pendingInterrupts: interrupts.pending,
    cr2: guest.get("cr2"),
    kernelAddress: shadow.kernelAddress,
    halted: interrupts.isHalted,
    stack: { ...page.kernelStack, pages: shadow.pinned.length },
  };
}
