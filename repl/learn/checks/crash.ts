/** Read a crash. */

import { type Exam, fields, hex, same } from "../exam.ts";
import { createGuest, runToCrash } from "./guest.ts";

const CRASHES = [
  { how: "null", vector: 14 },
  { how: "divide", vector: 0 },
  { how: "privileged", vector: 13 },
];

export async function checkCrash(exam: Exam): Promise<void> {
  for (const { how, vector } of exam.shuffled(CRASHES)) {
    exam.step(`it explains \`crash ${how}\``);
    await using vm = await createGuest();
    await runToCrash(vm, `crash ${how}`);
    // The guest's own account, as against the Host's record that the answer reads.
    const eip = Number(vm.crash!.message.match(/at eip (0x\w+)/)![1]);
    const [instruction] = await vm.disassemble(eip, 1);

    const report = fields("the explanation", await exam.exported("explain")(vm));
    same("vector", report.vector, vector);
    same("eip", report.eip, eip, hex);
    same("culprit", report.culprit, `crash_${how}`);
    same("instruction", report.instruction, instruction.text);
  }
}
