/** Says why a device's interrupt has not reached the Guest. */

import type { InterruptController } from "../../runtime/roles.ts";
import type { Problem } from "../virtio/definition.ts";

/** The service `interrupts`. The Host's own can explain itself; a script's need not. */
export interface HostInterrupts extends InterruptController {
  obstacle?(line: number): { isMask: boolean; message: string } | undefined;
}

export function heldUp(interrupts: HostInterrupts, line: number, queue?: number): Problem[] {
  const { isMask, message } = interrupts.obstacle?.(line) ?? {};
  if (message === undefined) return [];
  return [{ rule: isMask ? "interrupt-masked" : "interrupt-blocked", message, queue }];
}
