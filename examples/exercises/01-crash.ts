// 1. Read a crash (Guest)
//
// The Guest is a kernel that runs at ring 1, where it may not touch the hardware. When one of its
// instructions faults, the CPU goes to the Host, which hands the trap back to the Guest's handler.
// The handler finds that the kernel itself is at fault, and panics. So when the machine stops, its
// registers are those of the panic, and the real cause lies a little way back.
//
// Look first. In `ringside repl`, type `send crash null`, then `crash` and `bt`.
//
// Then write `explain`, which is given a machine that has crashed in one of several ways.
//
//   vm.crash.traps             the last traps, oldest first: { kind, vector, eip }. A fault has
//                              the kind "exception"
//   vm.symbols.lookup(eip)     the function that holds an address: { name }
//   vm.disassemble(eip, 1)     a promise of a list of instructions: { text }
//
// Check your answer with `ringside learn 1`. What you print with console.log is shown.

import type { Vm } from "@ringside/vm";

export interface Explanation {
  /** Of the fault: 0 is a divide error, 13 a protection fault, and 14 a page fault. */
  vector: number;
  /** The address of the instruction that faulted. */
  eip: number;
  /** The name of the function that it is in. */
  culprit: string;
  /** Its text. */
  instruction: string;
}

export async function explain(vm: Vm): Promise<Explanation> {
  // This describes the panic, and not what led to it.
  const { eip } = vm.regs;
  const [{ text }] = await vm.disassemble(eip, 1);
  return { vector: -1, eip, culprit: "", instruction: text };
}
