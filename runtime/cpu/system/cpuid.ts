/** What the CPU says of itself. It claims only what works. */

import type { Core } from "../core.ts";
import { maskOf, PHYSICAL_ADDRESS_BITS, Reg } from "../x86.ts";
import { MsrIndex } from "./msr.ts";

type Answer = Partial<Record<"eax" | "ebx" | "ecx" | "edx", number>>;

/** Family 6, model 13: the Pentium M, which has the same instructions. Kernels know its quirks. */
const SIGNATURE = 0x6d8;
const VENDOR = "GenuineIntel";
const HYPERVISOR = "Ringside";
const BRAND = "Ringside virtual CPU";

const Feature = {
  FPU: 1 << 0,
  DE: 1 << 2,
  PSE: 1 << 3,
  TSC: 1 << 4,
  MSR: 1 << 5,
  PAE: 1 << 6,
  MCE: 1 << 7,
  CX8: 1 << 8,
  SEP: 1 << 11,
  PGE: 1 << 13,
  MCA: 1 << 14,
  CMOV: 1 << 15,
  PSE36: 1 << 17,
  CLFLUSH: 1 << 19,
  MMX: 1 << 23,
  FXSR: 1 << 24,
  SSE: 1 << 25,
  SSE2: 1 << 26,
} as const;
const LOCAL_APIC = 1 << 9;
const APIC_BASE_ENABLED = 1n << 11n;
const UNDER_HYPERVISOR = 1 << 31;
const CLFLUSH_OF_64_BYTES = 8 << 8;
const ARCH_CAPABILITIES = 1 << 29;
const TSC_ADJUST = 1 << 1;
/** The time-stamp counter and the local APIC's timer both count nanoseconds. */
const CLOCK_MHZ = 1000;
const NO_EXECUTE = 1 << 20;
const INVARIANT_TSC = 1 << 8;
const LINEAR_ADDRESS_BITS = 32;

const Leaf = {
  VENDOR: 0,
  FEATURES: 1,
  CACHES: 2,
  MORE_FEATURES: 7,
  CRYSTAL: 0x15,
  FREQUENCIES: 0x16,
  HYPERVISOR: 0x40000000,
  EXTENDED: 0x80000000,
  EXTENDED_FEATURES: 0x80000001,
  BRAND: 0x80000002,
  POWER: 0x80000007,
  ADDRESS_SIZES: 0x80000008,
} as const;
const BRAND_LEAVES = 3;
const LEAF_BYTES = 16;

/** Sixteen characters as four registers. */
function words(text: string): Uint32Array {
  const bytes = new Uint8Array(LEAF_BYTES);
  new TextEncoder().encodeInto(text, bytes);
  return new Uint32Array(bytes.buffer);
}

function answer(core: Core, leaf: number, subleaf: number): Answer {
  if (leaf >= Leaf.BRAND && leaf < Leaf.BRAND + BRAND_LEAVES) {
    const [eax, ebx, ecx, edx] = words(BRAND.slice((leaf - Leaf.BRAND) * LEAF_BYTES));
    return { eax, ebx, ecx, edx };
  }
  switch (leaf) {
    case Leaf.VENDOR: {
      const [ebx, edx, ecx] = words(VENDOR);
      return { eax: Leaf.FREQUENCIES, ebx, ecx, edx };
    }
    case Leaf.FEATURES: {
      const hasApic = (core.msrs.get(MsrIndex.APIC_BASE)?.read() ?? 0n) & APIC_BASE_ENABLED;
      const edx = maskOf(Feature) | (hasApic ? LOCAL_APIC : 0);
      return { eax: SIGNATURE, ebx: CLFLUSH_OF_64_BYTES, ecx: UNDER_HYPERVISOR, edx };
    }
    case Leaf.CACHES:
      // One round of descriptors, all of them empty.
      return { eax: 1 };
    case Leaf.MORE_FEATURES:
      return subleaf === 0 ? { ebx: TSC_ADJUST, edx: ARCH_CAPABILITIES } : {};
    // A kernel that is told the rates need not measure them, which a busy host would spoil.
    case Leaf.CRYSTAL:
      return { eax: 1, ebx: 1, ecx: CLOCK_MHZ * 1e6 };
    case Leaf.FREQUENCIES:
      return { eax: CLOCK_MHZ, ebx: CLOCK_MHZ, ecx: CLOCK_MHZ };
    case Leaf.HYPERVISOR: {
      const [ebx, ecx, edx] = words(HYPERVISOR);
      return { eax: Leaf.HYPERVISOR, ebx, ecx, edx };
    }
    case Leaf.EXTENDED:
      return { eax: Leaf.ADDRESS_SIZES };
    case Leaf.EXTENDED_FEATURES:
      return { edx: NO_EXECUTE };
    case Leaf.POWER:
      return { edx: INVARIANT_TSC };
    case Leaf.ADDRESS_SIZES:
      return { eax: PHYSICAL_ADDRESS_BITS | LINEAR_ADDRESS_BITS << 8 };
    default:
      return {};
  }
}

export function cpuid(core: Core): void {
  const { registers } = core.state;
  const { eax = 0, ebx = 0, ecx = 0, edx = 0 } = answer(
    core,
    registers[Reg.EAX],
    registers[Reg.ECX],
  );
  registers.set([eax, ecx, edx, ebx], Reg.EAX);
}
