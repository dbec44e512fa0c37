/** Walk a page table by hand. */

import { PAGE_SIZE } from "../../x86.ts";
import { type Exam, hex, Mismatch, same } from "../exam.ts";
import { createGuest, LAYOUT, PAGE, runTo, setPte, toPrompt, type } from "./guest.ts";

const SAMPLES = 16;

export async function checkWalk(exam: Exam): Promise<void> {
  await using vm = await createGuest();
  await toPrompt(vm);
  await type(vm, "map 1");
  vm.console.write("run heap\n");
  await runTo(vm, "process_exit");

  const read = (address: number): number => {
    if (address % 4 === 0 && vm.memory.contains(address, 4)) return vm.memory.readInt(address, 4);
    throw new Mismatch("reads of whole entries in RAM", `it read at ${hex(address)}`);
  };
  const sample = async (start: number, length: number, entry?: () => number): Promise<void> => {
    for (let count = 0; count < SAMPLES; count++) {
      const address = start + exam.random(length);
      if (entry) setPte(vm, address, entry());
      const physical = await exam.exported("walk")(read, vm.regs.cr3, address);
      same(`the translation of ${hex(address)}`, physical, vm.mmu.walk(address).physical, hex);
    }
  };
  const anyFrame = (): number => exam.random(2 ** 20) * PAGE_SIZE;

  exam.step("it translates the kernel's addresses");
  await sample(LAYOUT.kernel, LAYOUT.ramEnd);
  exam.step("it translates a process's addresses");
  await sample(LAYOUT.program, PAGE_SIZE);
  await sample(LAYOUT.heap, 8 * PAGE_SIZE);
  exam.step("it reaches pages anywhere in 4 GiB");
  await sample(LAYOUT.scratch, LAYOUT.ramEnd, () => anyFrame() + PAGE.present + PAGE.dirty);
  exam.step("it stops at a table's entry that is not present");
  await sample(LAYOUT.scratch, LAYOUT.ramEnd, () => anyFrame() + PAGE.writable);
  exam.step("it stops at a directory's entry that is not present");
  const [{ address: pde }] = vm.mmu.walk(LAYOUT.heap).steps;
  vm.memory.writeInt(pde, 4, read(pde) - PAGE.present);
  await sample(LAYOUT.heap, 8 * PAGE_SIZE);
  await sample(0, LAYOUT.program - LAYOUT.ramEnd);
}
