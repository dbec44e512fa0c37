import { Flag } from "../x86.ts";
import type { Order } from "./arithmetic.ts";

/** How `fcomi` and `comiss` report in EFLAGS. `fcom` has the same bits a byte higher up. */
export const ORDER_FLAGS: Record<Order, number> = {
  greater: 0,
  less: Flag.CF,
  equal: Flag.ZF,
  unordered: Flag.CF | Flag.PF | Flag.ZF,
};
