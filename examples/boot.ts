// Boots a kernel, shows its console, and says how it ended.
//
//   deno run --allow-read examples/boot.ts KERNEL [INITRD]

import { Vm } from "../mod.ts";

const [kernel, initrd] = Deno.args;
await using vm = await Vm.create({ kernel, initrd });
vm.resume();
await vm.console.readable.pipeTo(Deno.stdout.writable, { preventClose: true });

const { reason, message } = await vm.wait();
console.log(`\n${reason} after ${vm.instructions} instructions: ${message}`);
if (vm.crash) console.log(vm.crash);
