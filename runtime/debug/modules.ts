/** The modules that every machine gets for the sake of debugging. None changes what a guest does. */

import type { Machine } from "../machine.ts";
import type { Module, ModuleInstance } from "../module.ts";
import { saved } from "../saved.ts";
import { Hooks } from "./hooks.ts";
import { InterruptHold } from "./interrupt-hold.ts";
import { OopsWatch } from "./oops.ts";
import { panicWatch } from "./panic.ts";
import { Recent } from "./recent.ts";
import { GuestSymbols } from "./symbols/symbols.ts";

/** What they need to know of the kernel. */
export interface DebuggedKernel {
  readonly isLinux: boolean;
  /** Its unpacked file, which may hold symbols. */
  readonly file?: Uint8Array;
}

const STATE = saved.object({
  symbols: saved.list(saved.text),
  heldSince: saved.optional(saved.count),
});

export function debugModules(kernel: DebuggedKernel | undefined): Module[] {
  if (!kernel) return [debugging({ isLinux: false })];
  return [debugging(kernel), panicWatch({ searchMemory: kernel.isLinux })];
}

function debugging({ isLinux, file }: DebuggedKernel): Module {
  return {
    name: "debug",
    provides: ["symbols", "hooks", "recent", "interrupt-hold"],
    setup(vm: Machine): ModuleInstance {
      const symbols = new GuestSymbols(vm, isLinux);
      if (file) symbols.loadKernel(file);
      const recent = new Recent(vm);
      const oops = isLinux ? new OopsWatch(vm, recent, symbols) : undefined;
      const hooks = new Hooks(vm, symbols);
      const hold = new InterruptHold(vm);
      vm.provide("interrupt-hold", hold);
      vm.provide("symbols", symbols);
      vm.provide("hooks", hooks);
      vm.provide("recent", recent);
      return {
        describe: () => ({ hooks: hooks.list().map(String) }),
        save: (purpose) => ({
          symbols: purpose === "history" ? [] : symbols.save(),
          heldSince: hold.since,
        }),
        restore(state, purpose): void {
          const found = STATE(state);
          if (purpose !== "history") symbols.restore(found.symbols);
          hold.since = found.heldSince;
          recent.forget();
          oops?.forget();
        },
      };
    },
  };
}
