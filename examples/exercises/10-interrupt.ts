// 10. Deliver an interrupt (Host)
//
// No chip interrupts the Guest. The Host does by hand what a CPU would, between two instructions,
// and the Guest's handler cannot tell the difference.
//
// First, is this a good moment? The Guest cannot clear the real interrupt flag, so it keeps its
// wishes in a structure that both sides see, lguest_data. Do nothing, and return false, if it has
// interrupts off, or has blocked this line. Keep off the instruction at `noirq_iret` too: there a
// handler has turned interrupts back on, and has yet to return.
//
// Otherwise, forge a frame on the kernel's stack, four bytes to a register, and return true.
//
//   At ring 3, first move to the stack that the Guest gave for this, and push the old ss and esp.
//   Push eflags, cs and eip.
//   Turn the Guest's interrupts off: the first four bytes of lguest_data become 0.
//   Go to the handler of vector 32 + line, in the kernel's code segment.
//
// Look first. In `ringside repl`, type `idt`, and `trace irqs`.
//
// Then write `deliver`. It may not be async. The check lets the Guest's handler run, and return.
//
//   vm.lguest.data()      { address (physical), irqEnabled, blockedInterrupts (a bit a line),
//                           stack: { selector, top } }
//   vm.lguest.idt()       the gates: { vector, handler }
//   vm.regs               cpl is the ring. It follows cs, so set cs before ss
//   vm.mmu.write(virtual, bytes), vm.memory.writeInt(physical, 4, value)
//   vm.symbols.resolve(name)

import type { Vm } from "@ringside/vm";

export const KERNEL_CS = 0x61;

export function deliver(_vm: Vm, _line: number): boolean {
  return false;
}
