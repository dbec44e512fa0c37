// SSE conversions between singles, doubles and integers.

import { convert } from "../float/arithmetic.ts";
import { Rounding } from "../float/context.ts";
import { round, toInteger } from "../float/round.ts";
import { encode } from "../float/value.ts";
import type { Opcode } from "../opcode.ts";
import type { FunctionBuilder } from "../wasm/function.ts";
import type { V128 } from "../wasm/value.ts";
import {
  allLanes,
  both,
  either,
  extractLane,
  replaceLane,
  vector,
  zeroVector,
} from "../wasm/vector.ts";
import { type Attempt, INTEGER, type Lane, type Operation, operation } from "./compute.ts";
import { interleave, mergeLow } from "./lanes.ts";
import { type Bank, MMX, setStackForMmx, simd, source, usesMmx, XMM } from "./registers.ts";
import {
  DOUBLES,
  isPlain,
  isSmallerThan,
  isWellInRange,
  isZero,
  type Shape,
  SINGLES,
} from "./shapes.ts";

function toFloat(
  from: Lane,
  to: Shape,
  attempt: (f: FunctionBuilder, x: V128) => Attempt,
): Operation {
  return operation(`convert to ${to.name}`, {
    from,
    to,
    exact: (context, _, x) => encode(to, round(context, to, convert(context, x))),
    attempt: (f, _, x) => attempt(f, x),
  });
}

const WIDEN = toFloat(SINGLES, DOUBLES, (_, x) => ({
  value: vector("f64x2.promote_low_f32x4", x),
  usual: isPlain(SINGLES, x),
}));

const NARROW = toFloat(DOUBLES, SINGLES, (f, x) => {
  const value = f.let(vector("f32x4.demote_f64x2_zero", x));
  const twice = interleave(4, value, value);
  return {
    value,
    usual: either(isWellInRange(SINGLES, f.let(twice)), isZero(DOUBLES, x)),
    isExact: () => allLanes(vector("f64x2.eq", vector("f64x2.promote_low_f32x4", value), x)),
  };
});

const TO_SINGLES = toFloat(INTEGER, SINGLES, (f, x) => {
  const value = f.let(vector("f32x4.convert_i32x4_s", x));
  return {
    value,
    // The way back saturates, so it cannot show that the largest integer was rounded up.
    usual: isSmallerThan(SINGLES, value, 31),
    isExact: () => allLanes(vector("i32x4.eq", vector("i32x4.trunc_sat_f32x4_s", value), x)),
  };
});

/** Always exact. */
const TO_DOUBLES: Operation = {
  from: INTEGER,
  to: DOUBLES,
  run: (_m, _count, _a, x) => vector("f64x2.convert_low_i32x4_s", x),
};

function toIntegers(from: Shape, truncates: boolean): Operation {
  const saturate = from === SINGLES ? "i32x4.trunc_sat_f32x4_s" : "i32x4.trunc_sat_f64x2_s_zero";
  return operation(`convert from ${from.name}`, {
    from,
    to: INTEGER,
    truncates,
    exact: (context, _, x) =>
      toInteger(context, x, 32, truncates ? Rounding.towardZero : context.rounding),
    attempt(f, _, x) {
      const whole = f.let(vector(`${from.name}.${truncates ? "trunc" : "nearest"}`, x));
      return {
        value: vector(saturate, whole),
        usual: both(isPlain(from, x), isSmallerThan(from, whole, 31)),
        isExact: () => allLanes(vector(`${from.name}.eq`, whole, x)),
      };
    },
  });
}

const ROUND_SINGLES = toIntegers(SINGLES, false);
const ROUND_DOUBLES = toIntegers(DOUBLES, false);
const TRUNCATE_SINGLES = toIntegers(SINGLES, true);
const TRUNCATE_DOUBLES = toIntegers(DOUBLES, true);

/** Converts `count` lanes. `rest` says what becomes of the destination's other bytes. */
function converting(
  encoding: string,
  name: string,
  { from, to, run }: Operation,
  count: number,
  banks: readonly [destination: Bank, source: Bank] = [XMM, XMM],
  rest: "kept" | "cleared" = "cleared",
): Opcode {
  return simd(encoding, name, banks, (m) => {
    const x = source(m, banks[1], count * from.bytes);
    // The switch to MMX comes before a floating-point exception does.
    if (usesMmx(m, banks)) setStackForMmx(m, true);
    const result = run(m, count, x, x);
    const others = rest === "kept" ? XMM.get(m, m.regIndex) : zeroVector();
    banks[0].set(m, m.regIndex, mergeLow(count * to.bytes, others, result));
  });
}

function fromGeneral(encoding: string, name: string, { to, run }: Operation): Opcode {
  return simd(encoding, name, [XMM], (m) => {
    const x = m.f.let(replaceLane(4, zeroVector(), 0, m.rm(4).get()));
    const result = run(m, 1, x, x);
    XMM.set(m, m.regIndex, mergeLow(to.bytes, XMM.get(m, m.regIndex), result));
  });
}

function toGeneral(encoding: string, name: string, { from, run }: Operation): Opcode {
  return simd(encoding, name, [XMM], (m) => {
    const x = source(m, XMM, from.bytes);
    m.reg(4).set(m.f.let(extractLane(4, run(m, 1, x, x), 0)));
  });
}

export const conversionOpcodes: Opcode[] = [
  converting("NP 0F 5A /r", "cvtps2pd", WIDEN, 2),
  converting("66 0F 5A /r", "cvtpd2ps", NARROW, 2),
  converting("F3 0F 5A /r", "cvtss2sd", WIDEN, 1, [XMM, XMM], "kept"),
  converting("F2 0F 5A /r", "cvtsd2ss", NARROW, 1, [XMM, XMM], "kept"),

  converting("NP 0F 5B /r", "cvtdq2ps", TO_SINGLES, 4),
  converting("F3 0F E6 /r", "cvtdq2pd", TO_DOUBLES, 2),
  converting("NP 0F 2A /r", "cvtpi2ps", TO_SINGLES, 2, [XMM, MMX], "kept"),
  converting("66 0F 2A /r", "cvtpi2pd", TO_DOUBLES, 2, [XMM, MMX]),
  fromGeneral("F3 0F 2A /r", "cvtsi2ss", TO_SINGLES),
  fromGeneral("F2 0F 2A /r", "cvtsi2sd", TO_DOUBLES),

  converting("66 0F 5B /r", "cvtps2dq", ROUND_SINGLES, 4),
  converting("F3 0F 5B /r", "cvttps2dq", TRUNCATE_SINGLES, 4),
  converting("F2 0F E6 /r", "cvtpd2dq", ROUND_DOUBLES, 2),
  converting("66 0F E6 /r", "cvttpd2dq", TRUNCATE_DOUBLES, 2),
  converting("NP 0F 2D /r", "cvtps2pi", ROUND_SINGLES, 2, [MMX, XMM]),
  converting("NP 0F 2C /r", "cvttps2pi", TRUNCATE_SINGLES, 2, [MMX, XMM]),
  converting("66 0F 2D /r", "cvtpd2pi", ROUND_DOUBLES, 2, [MMX, XMM]),
  converting("66 0F 2C /r", "cvttpd2pi", TRUNCATE_DOUBLES, 2, [MMX, XMM]),
  toGeneral("F3 0F 2D /r", "cvtss2si", ROUND_SINGLES),
  toGeneral("F3 0F 2C /r", "cvttss2si", TRUNCATE_SINGLES),
  toGeneral("F2 0F 2D /r", "cvtsd2si", ROUND_DOUBLES),
  toGeneral("F2 0F 2C /r", "cvttsd2si", TRUNCATE_DOUBLES),
];
