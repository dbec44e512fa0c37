/**
 * The registers of a text display's controller, with no display. Teaching kernels keep their place
 * on the screen in its cursor registers, and some panic if they read all ones there.
 */

import { viewOf } from "../../runtime/bytes.ts";
import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import { saved } from "../../runtime/saved.ts";
import { PORT } from "./layout.ts";
import { mapBytePorts } from "./registers.ts";

const REGISTER_COUNT = 0x19;
const CURSOR = 0x0e;

const STATE = saved.object({ index: saved.u8, registers: saved.bytes(REGISTER_COUNT) });

export const crtc: Module = defineModule({
  name: "crtc",
  setup(vm: Machine): ModuleInstance {
    let registers: Uint8Array = new Uint8Array(REGISTER_COUNT);
    let index = 0;
    mapBytePorts(vm.bus, PORT.crtc, 2, {
      read: (offset) => offset === 0 ? index : registers[index] ?? 0xff,
      write(offset: number, value: number): void {
        if (offset === 0) index = value;
        else registers[index] = value;
      },
    });
    return {
      describe: () => ({ cursor: viewOf(registers).getUint16(CURSOR) }),
      save: () => ({ index, registers: registers.slice() }),
      restore: (state) => void ({ index, registers } = STATE(state)),
    };
  },
});
