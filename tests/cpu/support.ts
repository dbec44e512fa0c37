import { Vm, x86Cpu } from "../../mod.ts";
import { assemble } from "../support/guest.ts";
import { testWith } from "../support/tools.ts";

export const BASE = 0x100000;
export const POWER_OFF = "mov $0x604, %dx; mov $0x2000, %ax; out %ax, %dx; hlt";

/** A test for each tier. `body` gets a function that makes a machine which runs `source`. */
export function onEachTier(name, source, body) {
  testWith(["gcc"], name, async (test) => {
    const kernel = await assemble(`mov $0x90000, %esp; ${source}`);
    for (const tier of ["cold", "hot", "auto"]) {
      const boot = (memory = "16M", options = {}) =>
        Vm.create({ kernel, memory, modules: [x86Cpu({ tier })], ...options });
      await test.step(tier, () => body(boot, tier));
    }
  });
}

export async function finish(vm) {
  vm.resume();
  return await vm.wait({ timeout: 120_000 });
}
