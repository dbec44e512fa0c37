// Instructions that compare and classify.

import { compare } from "../float/arithmetic.ts";
import { CONDITION_CODES, Status } from "../float/layout.ts";
import { ORDER_FLAGS } from "../float/order-flags.ts";
import { decode, EXTENDED, type Float } from "../float/value.ts";
import type { Opcode } from "../opcode.ts";
import { type I32, select } from "../wasm/value.ts";
import type { Fpu } from "./fpu.ts";
import { INTEGER_16, INTEGER_32, REAL_32, REAL_64, type Source, ST_I, ZERO } from "./operands.ts";
import { quickCompare } from "./quick-arithmetic.ts";
import { type QuickFpu, TOP_EXPONENT } from "./quick-fpu.ts";
import { type Behavior, x87 } from "./routine.ts";

/** Whether a quiet NaN is an invalid operand. */
type Manner = "signaling" | "quiet";

function exactOrder(fpu: Fpu, source: Source, manner: Manner): number {
  return ORDER_FLAGS[compare(fpu.context, fpu.value(0), source.read(fpu), manner === "quiet")];
}

function quickOrder(q: QuickFpu, source: Source): I32 {
  const { less, equal } = quickCompare(q, q.value(0, true), source.readQuickly(q, true));
  return less.mul(ORDER_FLAGS.less).or(equal.mul(ORDER_FLAGS.equal));
}

/** Reports in the condition codes. */
function fcom(source: Source, pops: number, manner: Manner = "signaling"): Behavior {
  return {
    bytes: source.bytes,
    exact(fpu) {
      fpu.setStatus(CONDITION_CODES, exactOrder(fpu, source, manner) << 8);
      if (fpu.proceeds()) fpu.pop(pops);
    },
    quick(q) {
      q.setStatus(CONDITION_CODES, quickOrder(q, source).shl(8));
      q.pop(pops);
    },
  };
}

/** Reports in EFLAGS, and leaves C1 alone unless the stack faults. */
function fcomi(encoding: string, name: string, pops: number, manner: Manner): Opcode {
  const behavior: Behavior = {
    exact(fpu) {
      const flags = exactOrder(fpu, ST_I, manner);
      const kept = fpu.stackFaulted ? 0 : fpu.status & Status.C1;
      if (fpu.proceeds()) fpu.pop(pops);
      fpu.setStatus(0, kept);
      return flags;
    },
    quick(q) {
      const flags = quickOrder(q, ST_I);
      q.pop(pops);
      return flags;
    },
  };
  return x87(encoding, name, behavior, (m, flags) => m.flags.assign(flags));
}

const CLASSES: Record<Float["kind"] | "empty" | "denormal", number> = {
  unsupported: 0,
  nan: Status.C0,
  finite: Status.C2,
  infinity: Status.C2 | Status.C0,
  zero: Status.C3,
  empty: Status.C3 | Status.C0,
  denormal: Status.C3 | Status.C2,
};

const examine: Behavior = {
  exact(fpu) {
    const { kind, negative, denormal } = decode(EXTENDED, fpu.contents(0));
    const codes = CLASSES[fpu.isEmpty(0) ? "empty" : denormal ? "denormal" : kind];
    fpu.setStatus(CONDITION_CODES, negative ? codes | Status.C1 : codes);
  },
  quick(q) {
    const { negative, exponent } = q.value(0, true);
    const notZero = select(exponent.eq(TOP_EXPONENT), CLASSES.infinity, CLASSES.finite);
    const codes = select(exponent, notZero, CLASSES.zero);
    q.setStatus(CONDITION_CODES, codes.or(negative.mul(Status.C1)));
  },
};

export const comparisonOpcodes: Opcode[] = [
  x87("D8 /2:m", "fcom", fcom(REAL_32, 0)),
  x87("DC /2:m", "fcom", fcom(REAL_64, 0)),
  x87("D8 /3:m", "fcomp", fcom(REAL_32, 1)),
  x87("DC /3:m", "fcomp", fcom(REAL_64, 1)),
  x87("DA /2:m", "ficom", fcom(INTEGER_32, 0)),
  x87("DE /2:m", "ficom", fcom(INTEGER_16, 0)),
  x87("DA /3:m", "ficomp", fcom(INTEGER_32, 1)),
  x87("DE /3:m", "ficomp", fcom(INTEGER_16, 1)),
  // Only the first encoding of each is documented, but processors take them all.
  ...["D8 D0+i", "DC D0+i"].map((at) => x87(at, "fcom", fcom(ST_I, 0))),
  ...["D8 D8+i", "DC D8+i", "DE D0+i"].map((at) => x87(at, "fcomp", fcom(ST_I, 1))),
  x87("DD E0+i", "fucom", fcom(ST_I, 0, "quiet")),
  x87("DD E8+i", "fucomp", fcom(ST_I, 1, "quiet")),
  // The low bits of these two say ST(1), as those of any register form would.
  x87("DE D9", "fcompp", fcom(ST_I, 2)),
  x87("DA E9", "fucompp", fcom(ST_I, 2, "quiet")),
  fcomi("DB F0+i", "fcomi", 0, "signaling"),
  fcomi("DF F0+i", "fcomip", 1, "signaling"),
  fcomi("DB E8+i", "fucomi", 0, "quiet"),
  fcomi("DF E8+i", "fucomip", 1, "quiet"),
  x87("D9 E4", "ftst", fcom(ZERO, 0)),
  x87("D9 E5", "fxam", examine),
];
