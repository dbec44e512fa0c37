import { Control, Fx, Mxcsr } from "../float/layout.ts";

/** Gives the x87, MMX and SSE the state in which firmware hands them to a kernel. */
export function resetFloatingPoint(state: DataView): void {
  for (let at: number = Fx.control; at < Fx.end; at += 4) state.setUint32(at, 0);
  state.setUint32(Fx.control, Control.initial, true);
  state.setUint32(Fx.mxcsr, Mxcsr.initial, true);
}
