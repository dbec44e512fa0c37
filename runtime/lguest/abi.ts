/**
 * The tour of the lguest Host starts here; docs/lguest.md has the whole route.
 *
 * There are three actors. The Guest is a kernel that knows it is not in charge: it runs at ring 1,
 * where the CPU refuses every privileged instruction, so it asks instead. The Host is who it asks,
 * and owns the real page tables and descriptor tables. The Launcher loads the Guest and gives it
 * devices.
 *
 * The Guest has two ways to talk to the Host. A hypercall is a trap, and costs an exit. What is
 * said too often for that, such as "no interrupts now", it writes in a structure in its own
 * memory, `lguest_data`, where the Host looks when it has a reason to.
 *
 * lguest never promised a stable ABI. We speak two: that of Linux 2.6.24, and the last one.
 */

import { MIB, PAGE_SIZE } from "../size.ts";

export const GUEST_RING = 1;
/** The highest vector below those of interrupts. Intel has not found a use for it. */
export const HYPERCALL_VECTOR = 0x1f;
export const FIRST_IRQ_VECTOR = 32;
export const SYSCALL_VECTOR = 0x80;
/** The one call that a Guest must make first. */
export const INIT_CALL = 1;

/** The top of every address space is the Host's. */
export const RESERVED_SIZE = 4 * MIB;
export const SWITCHER_ADDRESS = 2 ** 32 - RESERVED_SIZE;
/** All that we map there. In the original, the Switcher's code and stack came before it. */
export const HOST_PAGE_ADDRESS = SWITCHER_ADDRESS + 2 * PAGE_SIZE;

export const RING_SLOTS = 64;
/** The status of a slot of the async ring that holds no call. */
export const SLOT_FREE = 0xff;

/** The fields that both ABIs have at the same place. */
const COMMON_FIELDS = { irqEnabled: 0, blockedInterrupts: 4, cr2: 8, seconds: 12, nanoseconds: 16 };

/** Offsets in `lguest_data`. */
export type DataFields = typeof COMMON_FIELDS & {
  readonly irqPending?: number;
  readonly slotStatus: number;
  readonly slots: number;
  readonly reserveMem: number;
  readonly tscKhz: number;
  readonly pgdir?: number;
  readonly noirqStart?: number;
  readonly noirqEnd?: number;
  readonly noirqIret?: number;
  readonly kernelAddress: number;
  readonly syscallVector: number;
};

export interface Abi {
  /** The first release of Linux that spoke it. */
  readonly name: "2.6.24" | "4.1";
  /** Where a hypercall's arguments are, in order. Its number is in EAX. */
  readonly registers: readonly ("ebx" | "ecx" | "edx" | "esi")[];
  /** Which word of a slot of the async ring holds each argument. Word 0 is the number. */
  readonly slotWords: readonly number[];
  readonly fields: DataFields;
  readonly dataSize: number;
}

export const OLD_ABI: Abi = {
  name: "2.6.24",
  registers: ["edx", "ebx", "ecx"],
  // A slot copied the order in which the original Switcher happened to save the registers.
  slotWords: [3, 1, 2],
  fields: {
    ...COMMON_FIELDS,
    slotStatus: 20,
    slots: 84,
    reserveMem: 1108,
    tscKhz: 1112,
    pgdir: 1116,
    noirqStart: 1120,
    noirqEnd: 1124,
    kernelAddress: 1128,
    syscallVector: 1132,
  },
  dataSize: 1136,
};

export const LAST_ABI: Abi = {
  name: "4.1",
  registers: ["ebx", "ecx", "edx", "esi"],
  slotWords: [1, 2, 3, 4],
  fields: {
    ...COMMON_FIELDS,
    irqPending: 20,
    slotStatus: 24,
    slots: 88,
    reserveMem: 1368,
    tscKhz: 1372,
    noirqIret: 1376,
    kernelAddress: 1380,
    syscallVector: 1384,
  },
  dataSize: 1388,
};
