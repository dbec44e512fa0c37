// A kernel crashes long after the bug that doomed it. Running backwards finds that bug.
//
//   deno run --allow-read examples/corrupted-variable.ts

import { Vm } from "../mod.ts";

const [CODE, HANDLER] = [0x1000, 0x2010];

await using vm = await Vm.create({ memory: "1M", clock: "virtual", history: true });
const program = [
  "c7051020000000100000", // mov dword [HANDLER], CODE
  "bf00200000", //           mov edi, 0x2000    ; a buffer of four words, just below HANDLER
  "b905000000", //           mov ecx, 5         ; one too many
  "ab", //                   fill: stosd
  "e2fd", //                 loop fill
  "b940420f00", //           mov ecx, 1000000   ; other work
  "e2fe", //                 work: loop work
  "ff2510200000", //         jmp [HANDLER]
];
vm.memory.write(CODE, Uint8Array.fromHex(program.join("")));
vm.regs.eax = 0xdeadbeef;
vm.regs.eip = CODE;

const exit = await vm.run();
console.log(`after ${vm.instructions} instructions: ${exit?.message}`);

using _ = vm.watch(HANDLER);
const hit = await vm.runBack();
const [culprit] = await vm.disassemble(vm.regs.eip, 1);
console.log(String(hit));
console.log(`the culprit is instruction ${vm.instructions + 1}: ${culprit.text}`);
