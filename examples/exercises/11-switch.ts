// 11. Share one CPU between two Guests (Switcher)
//
// There is one CPU, and each Guest believes that it has it all the time. The Switcher keeps up that
// belief. When a Guest leaves the CPU, at any instruction at all, everything that it could notice
// is put away; before it runs again, all of that is put back. RAM can stay where it is, as each
// Guest has its own pages.
//
// Here two Guests run the same program, at the same addresses, on different numbers. They take
// turns, and the check compares each with a twin that has a machine to itself. They share their
// segments. But they use every general register, the flags, paging, and the FPU, for MMX.
//
// Write `leave`, which returns whatever you want to keep, and `enter`, which is given it back.
//
//   cpu.regs                                    type `regs` in `ringside repl` to see them
//   cpu.floatState(), cpu.setFloatState(bytes)

import type { Cpu } from "@ringside/vm";

interface World {
  eip: number;
}

export function leave(cpu: Cpu): World {
  return { eip: cpu.regs.eip };
}

export function enter(cpu: Cpu, world: World): void {
  cpu.regs.eip = world.eip;
}
