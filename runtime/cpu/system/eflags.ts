/** Who may change which flags. */

import type { CpuState } from "../state.ts";
import { Flag, STATUS_FLAGS } from "../x86.ts";

/** What `popf` and `iret` restore at any privilege level. */
export const ALWAYS_POPPED = STATUS_FLAGS | Flag.TF | Flag.DF | Flag.NT | Flag.AC | Flag.ID;

export function restoredByIret({ cpl, iopl }: CpuState, size: number): number {
  let flags = ALWAYS_POPPED | Flag.RF;
  if (cpl <= iopl) flags |= Flag.IF;
  if (cpl === 0) flags |= Flag.IOPL | Flag.VIF | Flag.VIP;
  return size === 2 ? flags & 0xffff : flags;
}
