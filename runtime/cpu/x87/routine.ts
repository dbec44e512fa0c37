// Turns what an x87 instruction does into a subroutine, and into the code that calls it.

import { type Emitter, hostFunction } from "../emitter.ts";
import { awaitX87 } from "../float/guards.ts";
import { EXACT_PATH_COST, Fx } from "../float/layout.ts";
import { SEGMENT_STRIDE, segmentField } from "../layout.ts";
import { op, type Opcode } from "../opcode.ts";
import { peek, type Signature } from "../wasm/function.ts";
import { subroutine } from "../wasm/routine.ts";
import type { I32 } from "../wasm/value.ts";
import { Seg } from "../x86.ts";
import { Fpu } from "./fpu.ts";
import { QuickFpu } from "./quick-fpu.ts";

/** What an instruction does. The two paths give the same answer, if the instruction has one. */
export interface Behavior {
  /** The size of its memory operand, if it has one. */
  readonly bytes?: number;
  /** It writes that operand, and answers 1 unless an unmasked exception kept it from that. */
  readonly stores?: boolean;
  /** Absent if the quick path never gives up. */
  readonly exact?: (fpu: Fpu) => number | void;
  readonly quick?: (q: QuickFpu) => I32 | void;
}

export type Routine = Signature<readonly ["i32"], "i32">;

/** Takes the instruction's operand, tries the quick path, and falls back on the exact one. */
export function routine(name: string, { exact, quick }: Behavior): Routine {
  const slow = hostFunction(["i32"], "i32", (core, operand) => {
    core.state.spend(EXACT_PATH_COST);
    return exact?.(new Fpu(core.state.view, operand >>> 0)) ?? 0;
  });
  if (!quick) return slow;
  return subroutine(name, ["i32"], "i32", (f, operand) => {
    f.block((giveUp) => {
      const q = new QuickFpu(f, operand, giveUp);
      const answer = quick(q);
      q.finish();
      f.return(answer ?? 0);
    });
    if (exact) return f.call(slow, operand);
  });
}

/** Notes where the instruction and its operand are, for `fnstenv` to tell a trap handler. */
export function recordInstruction(m: Emitter, encoding: string): void {
  const { f } = m;
  const escapeBits = parseInt(encoding, 16) & 7;
  f.store("i32", Fx.opcode, m.field("modrm").or(escapeBits << 8));
  f.store("i32", Fx.codeOffset, m.eip);
  f.store("i32", Fx.codeSelector, peek("u16", segmentField(Seg.CS, "selector")));
  if (!m.isMemory) return;
  const segment = m.field("segment").mul(SEGMENT_STRIDE);
  f.store("i32", Fx.dataOffset, m.offset());
  f.store("i32", Fx.dataSelector, peek("u16", segment, segmentField(0, "selector")));
}

/** An instruction that waits and is recorded: any but the control ones. */
export function x87(
  encoding: string,
  name: string,
  behavior: Behavior,
  useAnswer?: (m: Emitter, answer: I32) => void,
): Opcode {
  const { bytes, stores } = behavior;
  const run = routine(name, behavior);
  return op(encoding, name, (m) => {
    awaitX87(m);
    const span = bytes ? m.reach(stores ? "write" : "read", bytes) : undefined;
    recordInstruction(m, encoding);
    const answer = m.f.call(run, span?.pointer ?? m.rmIndex);
    if (span && stores) m.f.if(answer, span.commit);
    useAnswer?.(m, answer);
  });
}
