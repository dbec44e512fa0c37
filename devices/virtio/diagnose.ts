/** Says why a device stands still. A device that is idle because it has no work gets no finding. */

import type { Finding } from "../../runtime/machine.ts";
import type { VirtioCore } from "./core.ts";
import { STATUS } from "./protocol.ts";
import type { Problem } from "./rules.ts";
import type { Virtqueue } from "./virtqueue.ts";

export function diagnose(core: VirtioCore): Finding[] {
  if (core.breakage) return [core.breakage];
  const notStarted = statusProblem(core);
  const problems = [
    ...notStarted ? [notStarted] : core.queues.flatMap((queue) => queueProblems(queue)),
    ...core.transport.diagnose(),
  ];
  if (core.causes) {
    const message = `IRQ ${core.transport.irq} is raised, and the driver has not read its cause`;
    problems.push({ rule: "interrupt-pending", message });
  }
  return problems.map((problem) => core.finding("warning", problem));
}

function statusProblem({ status, statusNames }: VirtioCore): Problem | undefined {
  if (status & STATUS.FAILED) {
    return {
      rule: "driver-failed",
      message: "the driver has set FAILED: it gave up on the device",
    };
  }
  if (status & STATUS.DRIVER_OK) return undefined;
  const sofar = status ? `the status is ${statusNames.join(", ")}` : "no driver has claimed it";
  return { rule: "driver-not-ready", message: `DRIVER_OK is not set; ${sofar}` };
}

function queueProblems(queue: Virtqueue): Problem[] {
  const problems: Problem[] = [];
  const add = (rule: string, message: string): void => {
    problems.push({ rule, message, queue: queue.index });
  };
  if (!queue.isEnabled) add("queue-not-ready", "the driver has not set this queue up");
  if (queue.unannounced > 0) {
    add("missing-notify", `the driver has not notified; chains waiting: ${queue.unannounced}`);
  }
  if (queue.isSilenced) {
    add(
      "interrupt-suppressed",
      "a chain was used with no interrupt, as the driver's used_event or NO_INTERRUPT flag asks",
    );
  }
  return problems;
}
