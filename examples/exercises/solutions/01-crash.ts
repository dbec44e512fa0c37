import type { Vm } from "@ringside/vm";
import type { Explanation } from "../01-crash.ts";

export async function explain(vm: Vm): Promise<Explanation> {
  const { vector, eip } = vm.crash!.traps.findLast(({ kind }) => kind === "exception")!;
  const [{ text }] = await vm.disassemble(eip, 1);
  return { vector, eip, culprit: vm.symbols.lookup(eip)!.name, instruction: text };
}
