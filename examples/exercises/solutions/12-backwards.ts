import type { Vm } from "@ringside/vm";

export async function culprit(vm: Vm, address: number): Promise<number> {
  const pointer = (): string => vm.mmu.read(address, 4).toHex();
  const bad = pointer();
  using _ = vm.watch(address, 4);
  while (await vm.runBack()) {
    if (pointer() !== bad) return vm.regs.eip;
  }
  throw new Error("it has been bad since the history began");
}
