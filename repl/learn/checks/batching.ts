/** Trace a boot, and count what batching saves. */

import { type Exam, fields, same } from "../exam.ts";
import { createGuest, toPrompt, type } from "./guest.ts";

export async function checkBatching(exam: Exam): Promise<void> {
  exam.step("it traces the boot");
  await using vm = await createGuest();
  const names: (string | undefined)[] = [];
  vm.on("hypercall", ({ name }) => names.push(name));
  const trace = fields("the trace", await exam.exported("trace")(vm));

  const compare = (): void => {
    const traced = Array.isArray(trace.names) ? trace.names : [];
    names.forEach((name, index) => same(`names[${index}]`, traced[index], name));
    same("the length of names", traced.length, names.length);
    const { batchedHypercalls, hypercalls } = vm.lguest!.stats();
    same("trips", trace.trips, names.length - batchedHypercalls);
    same("saved", trace.saved, batchedHypercalls - hypercalls.FLUSH_ASYNC);
  };
  await toPrompt(vm);
  compare();

  // The last batch is larger than the ring.
  const commands = [`map ${1 + exam.random(50)}`, "run hello", `batch ${200 + exam.random(800)}`];
  for (const command of commands) {
    exam.step(`it traces \`${command}\``);
    await type(vm, command);
    compare();
  }
}
