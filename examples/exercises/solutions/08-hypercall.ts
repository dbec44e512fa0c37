import type { Vm } from "@ringside/vm";

export function setup(vm: Vm): void {
  vm.hypercalls.register(42, "CHECKSUM", ({ args: [address, length] }) => {
    // In C this sum could wrap round, and the test would have to allow for that.
    if (address + length > vm.memory.size) return vm.stop("crash", "bad checksum address");
    return vm.memory.read(address, length).reduce((sum, byte) => sum + byte, 0);
  });
}
