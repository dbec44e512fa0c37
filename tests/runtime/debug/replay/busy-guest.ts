/** A guest whose every result depends on just when its interrupts and its input came. */

import { createHash } from "node:crypto";
import { assemble } from "../../../support/guest.ts";

/**
 * It mixes the TSC, a string copy and a fault into a sum, under a fast timer, and halts now and
 * then. It echoes what is typed, prints a dot each 256 rounds, and resets the machine at a `q`.
 */
const SOURCE = `
  .macro gate vector, handler
    mov $\\handler, %eax; mov %ax, idt+8*\\vector; shr $16, %eax; mov %ax, idt+8*\\vector+6
    mov %cs, %ax; mov %ax, idt+8*\\vector+2; movw $0x8e00, idt+8*\\vector+4
  .endm
  .macro send port, value
    mov $\\port, %dx; mov $\\value, %al; out %al, %dx
  .endm
  mov $0x90000, %esp
  gate 6, invalid; gate 0x20, tick; gate 0x24, typed; gate 0x25, other
  lidt idtr
  send 0x20, 0x11; send 0x21, 0x20; send 0x21, 4; send 0x21, 1; send 0x21, 0xce
  send 0x43, 0x34; send 0x40, 200; send 0x40, 0
  send 0x3f9, 1
  sti
round:
  rdtsc; add %eax, sum; roll $3, sum
  mov sum, %eax; mov rounds, %ebx; and $0xffff, %ebx; mov %eax, 0x200000(,%ebx,4)
  mov $0x200000, %esi; mov $0x300000, %edi; mov $300, %ecx; rep movsl
  mov $2000, %ecx
spin:
  add %ecx, %ebp; rol %ebp; loop spin
  ud2
counted:
  incl rounds
  testb $63, rounds; jnz round
  hlt
  testb $255, rounds; jnz round
  send 0x3f8, '.'
  jmp round
invalid:
  addl $2, (%esp); iret
tick:
  incl ticks
other:
  push %eax; mov 4(%esp), %eax; add %ecx, %eax; add %eax, sum
  mov $0x20, %al; out %al, $0x20; pop %eax; iret
typed:
  push %eax; push %edx
  mov $0x3f8, %dx; in %dx, %al; cmp $'q', %al; je quit
  out %al, %dx; add %al, sum
  pop %edx; pop %eax; jmp other
quit:
  send 0x64, 0xfe
  .data
  .align 8
sum: .long 0
rounds: .long 0
ticks: .long 0
idtr: .word 8*0x30-1; .long idt
idt: .fill 8*0x30
`;

let built;

export async function busyGuest() {
  return { kernel: await (built ??= assemble(SOURCE)), memory: "4M" };
}

/** All that two runs must agree on. */
export function fingerprint(vm) {
  const ram = createHash("sha1").update(vm.memory.read(0, vm.memory.size)).digest("hex");
  const { instructions, regs, clock, console } = vm;
  return { instructions, regs: { ...regs }, time: clock.now(), ram, text: console.text };
}

export function variable(vm, name) {
  return vm.memory.readInt(vm.symbols.resolve(name), 4);
}
