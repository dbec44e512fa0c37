// 12. Trace a corruption backwards (Mastery)
//
// The worst crashes come long after their cause. Something overwrites a pointer, all goes well for
// a million instructions, and then innocent code follows it. The backtrace shows only the victim.
// But a machine that keeps a history can run the other way.
//
// Look first. In `ringside repl --history`, type `send crash overflow`, then `crash`,
// `watch visitor+8`, `reverse` and `bt`.
//
// Then write `culprit`. It is given a machine that has crashed, and the address of four bytes that
// hold a bad pointer. It returns the address of the instruction that last changed them. Beware of
// code that only wrote back what it found there.
//
//   vm.watch(address, length)     a watchpoint
//   vm.runBack()                  a promise of the last hit, or of undefined if there is none. It
//                                 leaves the machine just before the instruction that wrote
//   vm.mmu.read(address, length), vm.regs.eip
//
// That is the end of the tour. To go on, read the real Host: docs/lguest.md has a reading order.

import type { Vm } from "@ringside/vm";

export function culprit(vm: Vm, _address: number): Promise<number> {
  // This is only where the machine ended up.
  return Promise.resolve(vm.regs.eip);
}
