/** Port 0xE9, as Bochs and QEMU have it: each byte written goes to the console. */

import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import { saved } from "../../runtime/saved.ts";
import { mapBytePorts } from "./registers.ts";

const DEBUG_PORT = 0xe9;

const STATE = saved.object({ bytesWritten: saved.count });

export const debugConsole: Module = defineModule({
  name: "debug-console",
  setup(vm: Machine): ModuleInstance {
    const port = vm.console.connect();
    let bytesWritten = 0;
    mapBytePorts(vm.bus, DEBUG_PORT, 1, {
      // Reading back its own number is how a guest knows that the port is there.
      read: () => DEBUG_PORT,
      write(_offset: number, byte: number): void {
        bytesWritten++;
        port.output(Uint8Array.of(byte), { polled: true });
      },
    });
    return {
      describe: () => ({ bytesWritten }),
      save: () => ({ bytesWritten }),
      restore: (state) => void ({ bytesWritten } = STATE(state)),
    };
  },
});
