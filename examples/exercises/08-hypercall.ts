// 8. Add a hypercall (Host)
//
// To make a hypercall, the Guest puts its number in eax and its arguments in ebx, ecx and edx, and
// runs `int 0x1f`. The Host looks the number up in a table. It believes nothing that the Guest
// says, and has no errors to return: a Guest that asks for nonsense is killed.
//
// Look first. In `ringside repl`, type `hypercalls`, then `send crash hypercall`.
//
// Then add number 42, named CHECKSUM. Its arguments are a physical address and a length, and its
// result is the sum of those bytes. If any of them lies outside the Guest's RAM, kill the Guest.
// An exception in your handler is the Host's crash, which is just what a Guest must never cause.
//
//   vm.hypercalls.register(number, name, ({ args }) => result)     the result goes to eax
//   vm.memory.size, vm.memory.read(address, length)
//   vm.stop("crash", message)

import type { Vm } from "@ringside/vm";

export function setup(vm: Vm): void {
  vm.hypercalls.register(42, "CHECKSUM", () => 0);
}
