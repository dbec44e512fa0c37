/** Joins the three interrupt controllers to the CPU's one INTR pin. */

import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { InterruptController } from "../../runtime/roles.ts";
import { saved } from "../../runtime/saved.ts";
import { maskOf, type Obstacle } from "./interrupt-tracer.ts";
import type { IoApic } from "./ioapic.ts";
import type { IrqLines } from "./irq-lines.ts";
import type { LocalApic } from "./lapic.ts";
import { LINE_COUNT } from "./layout.ts";
import type { Pic } from "./pic.ts";

const STATE = saved.object({ intr: saved.flag, picOutput: saved.flag });

interface Controller extends InterruptController {
  /** Why an injection on the line still waits, if that is for a mask. lguest's Host has this too. */
  obstacle(line: number): Obstacle | undefined;
}

export const interrupts: Module = defineModule({
  name: "interrupts",
  provides: ["interrupts"],
  needs: ["cpu", "irq-lines", "pic", "lapic", "ioapic"],
  setup(vm: Machine): ModuleInstance {
    const lines = vm.service<IrqLines>("irq-lines");
    const pic = vm.service<Pic>("pic");
    const lapic = vm.service<LocalApic>("lapic");
    const ioapic = vm.service<IoApic>("ioapic");
    let picOutput = false;
    let intr = false;
    const picInterrupts = (): boolean =>
      picOutput && (lapic.passesExtInt() || ioapic.passesExtInt());

    lines.watch(() => {
      ioapic.sendWaiting();
      const wasHigh = picOutput;
      picOutput = pic.output();
      if (picOutput && !wasHigh) lapic.riseLint0();
      const wanted = picInterrupts() || lapic.hasInterrupt();
      if (wanted !== intr) vm.cpu.setInterruptLine(intr = wanted);
    });

    const controller: Controller = {
      lineCount: LINE_COUNT,
      connect: (line) => lines.connect(line),
      inject: (line) => lines.inject(line),
      obstacle(line: number): Obstacle | undefined {
        const message = lines.injected >> line & 1 ? maskOf(vm, line) : undefined;
        return message === undefined ? undefined : { isMask: true, message };
      },
      acknowledge(): number {
        const vector = picInterrupts() ? pic.acknowledge() : lapic.acknowledge();
        lines.changed();
        return vector;
      },
    };
    vm.provide("interrupts", controller);
    const save = (): unknown => ({ intr, picOutput });
    return { describe: save, save, restore: (state) => void ({ intr, picOutput } = STATE(state)) };
  },
});
