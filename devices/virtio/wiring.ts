/** Follows a device's interrupt through the board, to say where it is held up. */

import type { Obstacle, Wiring } from "../pc/interrupt-tracer.ts";
import type { Message } from "../pci/msix.ts";
import type { Problem } from "./definition.ts";
import { STATUS } from "./protocol.ts";
import type { DeviceCore } from "./transport.ts";

function problemOf({ isMask, message }: Obstacle, queue?: number): Problem {
  return { rule: isMask ? "interrupt-masked" : "interrupt-blocked", message, queue };
}

export function diagnoseLine(wiring: Wiring, core: DeviceCore, irq: number): Problem[] {
  if (core.causes === 0 || !(core.status & STATUS.DRIVER)) return [];
  const obstacle = wiring.traceLine(irq);
  const message = `IRQ ${irq} is raised, and the driver has not acknowledged its cause`;
  return [...obstacle ? [problemOf(obstacle)] : [], { rule: "interrupt-pending", message }];
}

export function diagnoseMessage(wiring: Wiring, message: Message, queue: number): Problem[] {
  const obstacle = wiring.traceMessage(message);
  return obstacle ? [problemOf(obstacle, queue)] : [];
}
