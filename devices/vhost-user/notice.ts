import type { Machine } from "../../runtime/machine.ts";

/** Past this many of a kind, they are only counted. */
const MOST_NOTICES = 32;

/** Tells the user of trouble with the other process, as a finding that blames no driver. */
export function notice(vm: Machine, device: string, rule: string, message: string): void {
  const earlier = vm.findings.filter((found) => found.device === device && found.rule === rule);
  const last = earlier[MOST_NOTICES - 1];
  if (last) Object.assign(last, { count: (last.count ?? 1) + 1 });
  else {
    const { eip } = vm.regs;
    vm.report({ severity: "warning", rule, device, queue: undefined, message, eip, count: 1 });
  }
}
