import type { Cpu, Registers } from "@ringside/vm";

interface World {
  regs: Partial<Registers>;
  floats: Uint8Array;
}

export function leave(cpu: Cpu): World {
  const { eax, ecx, edx, ebx, esp, ebp, esi, edi, eip, eflags, cr3 } = cpu.regs;
  const regs = { eax, ecx, edx, ebx, esp, ebp, esi, edi, eip, eflags, cr3 };
  return { regs, floats: cpu.floatState() };
}

export function enter(cpu: Cpu, { regs, floats }: World): void {
  // The load of cr3 also empties the TLB of the other Guest's pages.
  Object.assign(cpu.regs, regs);
  cpu.setFloatState(floats);
}
