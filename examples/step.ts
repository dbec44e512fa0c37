// Steps through a few bytes of code on a machine with no kernel.
//
//   deno run --allow-read examples/step.ts

import { Vm } from "../mod.ts";

await using vm = await Vm.create();
// Adds up 3, 2 and 1.
vm.memory.write(0x1000, Uint8Array.fromHex("b90300000031c001c84975fbf4"));
vm.regs.eip = 0x1000;

while (true) {
  const [{ address, text }] = await vm.disassemble(vm.regs.eip, 1);
  if (text === "hlt") break;
  console.log(address.toString(16), text);
  await vm.step();
}
console.log(`eax = ${vm.regs.eax} after ${vm.instructions} instructions`);
