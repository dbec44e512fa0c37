import type { Vm } from "@ringside/vm";

const KERNEL_CS = 0x61;

export function deliver(vm: Vm, line: number): boolean {
  const { regs } = vm;
  const data = vm.lguest!.data()!;
  if (!data.irqEnabled || data.blockedInterrupts & 1 << line) return false;
  if (regs.eip === vm.symbols.resolve("noirq_iret")) return false;

  const fromUser = regs.cpl === 3;
  const frame = Uint32Array.of(
    regs.eip,
    regs.cs,
    regs.eflags,
    ...fromUser ? [regs.esp, regs.ss] : [],
  );
  regs.cs = KERNEL_CS;
  if (fromUser) [regs.ss, regs.esp] = [data.stack.selector, data.stack.top];
  regs.esp -= frame.byteLength;
  vm.mmu.write(regs.esp, new Uint8Array(frame.buffer));

  vm.memory.writeInt(data.address, 4, 0);
  regs.eip = vm.lguest!.idt().find(({ vector }) => vector === 32 + line)!.handler;
  return true;
}
