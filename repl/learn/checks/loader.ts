/** Load a kernel. */

import { demoGuest } from "../../../mod.ts";
import { type Exam, hex, same, sameBytes } from "../exam.ts";
import { createGuest, expectReply, LAYOUT, toPrompt } from "./guest.ts";

const JUNK = 0xcc;

export async function checkLoader(exam: Exam): Promise<void> {
  exam.step("it returns the entry point");
  await using vm = await createGuest();
  const file = await Deno.readFile(demoGuest().kernel);
  const loaded = vm.memory.read(LAYOUT.image, LAYOUT.ramEnd - LAYOUT.image);
  // Undo the real loader's work. Between segments are zeros that no loader need write.
  vm.memory.write(LAYOUT.image, loaded.map((byte) => byte && JUNK));
  vm.memory.writeInt(vm.symbols.resolve("ticks") - LAYOUT.kernel, 4, JUNK);

  const entry = await exam.exported("load")(file, vm.memory);
  same("the entry point", entry, vm.regs.eip, hex);

  exam.step("the kernel is in memory, with its variables zeroed");
  sameBytes(`RAM from ${hex(LAYOUT.image)}`, vm.memory.read(LAYOUT.image, loaded.length), loaded);

  exam.step("the kernel boots, and runs a process");
  await toPrompt(vm);
  await expectReply(vm, "run hello", "hello from ring 3");
}
