// The faults that come before an x87, MMX or SSE instruction does anything.

import type { Emitter } from "../emitter.ts";
import { peek } from "../wasm/function.ts";
import { type I32, select } from "../wasm/value.ts";
import { Cr0, Cr4, Vector } from "../x86.ts";
import { ALL_EXCEPTIONS } from "./context.ts";
import { Fx } from "./layout.ts";

/** The x87 exceptions that are flagged and not masked. */
export function pendingExceptions(): I32 {
  return peek("i32", Fx.status).and(peek("i32", Fx.control).not()).and(ALL_EXCEPTIONS);
}

/** Raises the first fault whose condition holds. It is one test, as each costs hot code an exit. */
function raiseFirst(m: Emitter, ...faults: [condition: I32, vector: number][]): void {
  const any = faults.map(([condition]) => condition).reduce((all, one) => all.or(one));
  const first = faults.reduceRight((later, [holds, vector]) => select(holds, vector, later), any);
  m.faultIf(any, first);
}

/** For the x87 instructions that do not wait, such as `fnstsw`. They may change any register. */
export function requireX87(m: Emitter): void {
  m.memo.forget();
  m.faultIf(m.state("cr0").and(Cr0.EM | Cr0.TS), Vector.NM);
}

export function awaitX87(m: Emitter): void {
  m.memo.forget();
  raiseFirst(m, [m.state("cr0").and(Cr0.EM | Cr0.TS), Vector.NM], [pendingExceptions(), Vector.MF]);
}

/** `fwait` heeds CR0.TS only if CR0.MP says so, and CR0.EM never. */
export function wait(m: Emitter): void {
  const switched = m.state("cr0").not().and(Cr0.MP | Cr0.TS).isZero();
  raiseFirst(m, [switched, Vector.NM], [pendingExceptions(), Vector.MF]);
}

export function requireMmx(m: Emitter): void {
  m.memo.once(requireMmx, () => {
    const cr0 = m.state("cr0");
    raiseFirst(
      m,
      [cr0.and(Cr0.EM), Vector.UD],
      [cr0.and(Cr0.TS), Vector.NM],
      [pendingExceptions(), Vector.MF],
    );
  });
}

export function requireSse(m: Emitter): void {
  m.memo.once(requireSse, () => {
    const cr0 = m.state("cr0");
    const absent = cr0.and(Cr0.EM).or(m.state("cr4").not().and(Cr4.OSFXSR));
    raiseFirst(m, [absent, Vector.UD], [cr0.and(Cr0.TS), Vector.NM]);
  });
}
