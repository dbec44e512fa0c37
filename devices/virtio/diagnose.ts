/** Says why a device stands still. A device that is idle because it has no work gets no finding. */

import type { Finding } from "../../runtime/machine.ts";
import type { VirtioCore } from "./core.ts";
import type { Problem } from "./definition.ts";
import { STATUS } from "./protocol.ts";
import type { Virtqueue } from "./virtqueue.ts";

/** Each request of a sound driver goes through these states, so on a busy device they say nothing. */
const IN_PASSING = [
  "missing-notify",
  "interrupt-suppressed",
  "interrupt-pending",
  "interrupt-blocked",
];

export function diagnose(core: VirtioCore): Finding[] {
  const { checker, state: { breakage } } = core;
  if (breakage) {
    const recorded = checker.recorded(breakage);
    return [{ ...recorded ?? checker.finding("error", breakage), message: breakage.message }];
  }
  const notStarted = statusProblem(core);
  const own = notStarted ? [] : core.behavior.diagnose?.() ?? [];
  const common = notStarted ? [notStarted] : core.queues.flatMap((at) => queueProblems(core, at));
  const isNews = ({ rule, queue }: Problem): boolean =>
    !own.some((other) => other.rule === rule && (other.queue ?? queue) === queue);
  // A driver that has given a polled queue a vector does mean to hear from it.
  const onBus = core.transport.diagnose()
    .filter(({ rule, queue }) => rule !== "no-vector" || !core.queues[queue!].definition.polled);
  const { isBusy } = core.completions;
  return [...common.filter(isNews), ...own, ...onBus]
    .filter(({ rule }) => !isBusy || !IN_PASSING.includes(rule))
    .map((problem) => checker.finding("warning", problem));
}

function statusProblem({ negotiation, state }: VirtioCore): Problem | undefined {
  if (state.lastReset === "stuck") {
    return {
      rule: "injected-fault",
      message: "the fault stuck-reset keeps a reset from finishing",
    };
  }
  if (negotiation.has(STATUS.FAILED)) {
    return {
      rule: "driver-failed",
      message: "the driver has set FAILED: it gave up on the device",
    };
  }
  if (state.isReady) return undefined;
  const sofar = negotiation.state.status ? negotiation.progress : "no driver has claimed it";
  const message = `DRIVER_OK is not set, and the device uses no buffer until it is; ${sofar}`;
  return { rule: "driver-not-ready", message };
}

function queueProblems({ server }: VirtioCore, queue: Virtqueue): Problem[] {
  const { index, ring, definition, requests, state: { counts, isDue, lastInterrupt } } = queue;
  const problems: Problem[] = [];
  const add = (rule: string, message: string): void => {
    problems.push({ rule, message, queue: index });
  };
  if (!ring) {
    if (queue.exists && !definition.optional) {
      add(
        "queue-not-ready",
        `the driver has not set up and enabled the queue "${definition.name}"`,
      );
    }
    return problems;
  }
  const unread = queue.offers().toArray().length;
  const isUntouched = unread + requests.size + counts.used === 0;
  if (unread > 0 && !isDue) {
    add(
      "missing-notify",
      `buffers were offered, and the driver has not notified; chains: ${unread}`,
    );
  } else if (isUntouched && counts.notifications > 0) {
    const step = ring.layout === "split"
      ? "advance the available index"
      : "set AVAIL, and not USED, in the first descriptor";
    add("nothing-offered", `the driver notified, and the ring is empty; ${step} before notifying`);
  } else if (isUntouched && takesInput(queue)) {
    add("no-receive-buffers", `the driver has given "${definition.name}" no buffer to fill`);
  }
  // A driver that has moved its event index since has seen the chain, and waits for the next.
  const more = ring.wish() === queue.state.lastWish ? 0 : 1;
  const silence = lastInterrupt === "suppressed" && !definition.polled && ring.silence(more);
  if (silence) add("interrupt-suppressed", `a chain was used with no interrupt: ${silence}`);
  if (lastInterrupt === "lost") {
    add("injected-fault", "the fault lose-interrupt took the last interrupt");
  }
  const faults = requests.toArray().flatMap((request) =>
    server.faultOf(index, request)?.split(", ") ?? []
  );
  if (faults.length > 0) {
    add("injected-fault", `requests wait under the fault ${[...new Set(faults)].join(", ")}`);
  }
  return problems;
}

function takesInput({ definition: { onDemand, buffers, optional } }: Virtqueue): boolean {
  return onDemand === true && buffers === "writable" && !optional;
}
