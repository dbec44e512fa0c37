/** The chipset's two reset ports. The A20 gate is always open. */

import { hex } from "../../runtime/format.ts";
import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import { saved } from "../../runtime/saved.ts";
import { PORT, RESET_CPU } from "./layout.ts";
import { mapBytePorts } from "./registers.ts";

const PORT_A = 0x92;
const A = { reset: 0x01, a20: 0x02 };
const KINDS_OF_RESET = 0x0a;

const STATE = saved.object({ resetControl: saved.u8 });

export const reset: Module = defineModule({
  name: "reset-ports",
  // The reset control register lies inside the PCI address port, so it must be mapped later.
  needs: ["pci"],
  setup(vm: Machine): ModuleInstance {
    let resetControl = 0;
    mapBytePorts(vm.bus, PORT_A, 1, {
      read: () => A.a20,
      write(_offset: number, value: number): void {
        if (value & A.reset) vm.stop("reboot", `reset through port ${hex(PORT_A)}`);
      },
    });
    mapBytePorts(vm.bus, PORT.resetControl, 1, {
      read: () => resetControl,
      write(_offset: number, value: number): void {
        resetControl = value & KINDS_OF_RESET;
        if (value & RESET_CPU) vm.stop("reboot", `reset through port ${hex(PORT.resetControl)}`);
      },
    });
    return {
      describe: () => ({ resetControl: hex(resetControl, 2) }),
      save: () => ({ resetControl }),
      restore: (state) => void ({ resetControl } = STATE(state)),
    };
  },
});
