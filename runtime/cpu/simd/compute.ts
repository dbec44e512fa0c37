// Runs an SSE floating-point operation: on WebAssembly's floats wherever they give the same bits
// and flags, and otherwise on the exact path.

import { type Emitter, hostFunction } from "../emitter.ts";
import { readBits, writeBits } from "../float/bits.ts";
import { ALL_EXCEPTIONS, Context, Exception } from "../float/context.ts";
import { EXACT_PATH_COST, Fx, LEFT_VECTOR, Mxcsr, RIGHT_VECTOR } from "../float/layout.ts";
import { decode, type Float, type Format, fromInteger, special } from "../float/value.ts";
import { State } from "../layout.ts";
import { type FunctionBuilder, peek } from "../wasm/function.ts";
import { subroutine } from "../wasm/routine.ts";
import { type I32, i32, select, type V128 } from "../wasm/value.ts";
import { allLanes } from "../wasm/vector.ts";
import { Cr4, Vector } from "../x86.ts";
import { spreadLow } from "./lanes.ts";

/** A signed 32-bit lane. */
export const INTEGER = { bytes: 4 } as const;
export type Lane = Format | typeof INTEGER;

/** What WebAssembly makes of an operation, rounding to nearest. */
export interface Attempt {
  readonly value: V128;
  /** The lanes in which that is right, and in which no exception but "inexact" can arise. */
  readonly usual: V128;
  /** Whether usual lanes are all exact. Absent if they always are. */
  readonly isExact?: () => I32;
}

/** An operation on lanes. One with a single operand uses `b`. */
export interface Definition {
  readonly from: Lane;
  readonly to: Lane;
  /** It rounds toward zero whatever MXCSR says. */
  readonly truncates?: boolean;
  exact(context: Context, a: Float, b: Float): bigint;
  attempt(f: FunctionBuilder, a: V128, b: V128): Attempt;
}

export interface Operation {
  readonly from: Lane;
  readonly to: Lane;
  /** Computes the first `count` lanes. What the others hold is not defined. */
  run(m: Emitter, count: number, a: V128, b: V128): V128;
}

const ROUNDING_BITS = 3 << Mxcsr.roundingShift;
const INEXACT_MASK = Exception.inexact << Mxcsr.maskShift;

/** Computes the vectors left in `state`. Gives 1 if that raised an unmasked exception. */
function computeExactly(state: DataView, { from, to, exact }: Definition, count: number): number {
  const mxcsr = state.getUint32(Fx.mxcsr, true);
  const masks = mxcsr >> Mxcsr.maskShift & ALL_EXCEPTIONS;
  const rounding = mxcsr >> Mxcsr.roundingShift & 3;
  const context = new Context("sse", rounding, masks, (mxcsr & Mxcsr.flushToZero) !== 0);
  const read = (vector: number, lane: number): Float => {
    const bits = readBits(state, vector + lane * from.bytes, from.bytes);
    if (!("precision" in from)) return fromInteger(BigInt.asIntN(32, bits));
    const value = decode(from, bits);
    return value.denormal && mxcsr & Mxcsr.denormalsAreZero
      ? special("zero", value.negative)
      : value;
  };
  const results: bigint[] = [];
  for (let lane = 0; lane < count; lane++) {
    results.push(exact(context, read(LEFT_VECTOR, lane), read(RIGHT_VECTOR, lane)));
  }
  results.forEach((bits, lane) => writeBits(state, LEFT_VECTOR + lane * to.bytes, to.bytes, bits));
  state.setUint32(Fx.mxcsr, mxcsr | context.reported, true);
  return Number(context.unmasked !== 0);
}

/**
 * There are three paths. Inline code does not work out whether a result is exact, so it needs the
 * sticky "inexact" flag to be set already, as it soon is in most programs. Until then a subroutine
 * does the same and sets the flag when it is due. Unusual lanes and modes go to TypeScript.
 */
export function operation(name: string, definition: Definition): Operation {
  const { from, to, attempt, truncates } = definition;
  const modeBits = truncates ? INEXACT_MASK : INEXACT_MASK | ROUNDING_BITS;
  const exactly = hostFunction(
    ["i32"],
    "i32",
    (core, count) => {
      core.state.spend(count * EXACT_PATH_COST);
      return computeExactly(core.state.view, definition, count);
    },
  );
  const carefully = subroutine(name, ["i32"], "i32", (f, count) => {
    const { value, usual, isExact } = attempt(
      f,
      f.load("v128", LEFT_VECTOR),
      f.load("v128", RIGHT_VECTOR),
    );
    const mxcsr = f.load("i32", Fx.mxcsr);
    f.if(allLanes(usual).and(mxcsr.and(modeBits).eq(INEXACT_MASK)), () => {
      f.store("i32", Fx.mxcsr, mxcsr.or(select(isExact?.() ?? i32(1), 0, Exception.inexact)));
      f.store("v128", LEFT_VECTOR, value);
      f.return(0);
    });
    return f.call(exactly, count);
  });

  function run(m: Emitter, count: number, left: V128, right: V128): V128 {
    const { f } = m;
    // With the lanes that count copied over the rest, every test can look at whole vectors.
    const bytes = count * from.bytes;
    const [a, b] = [f.let(spreadLow(bytes, left)), f.let(spreadLow(bytes, right))];
    const { value, usual, isExact } = attempt(f, a, b);
    const modes = peek("i32", Fx.mxcsr).and(modeBits | Exception.inexact);
    const unsettled = isExact ? modes.ne(INEXACT_MASK | Exception.inexact) : 0;
    const result = f.variable(value);
    const trapped = f.variable(i32(0));
    f.ifRarely(allLanes(usual).isZero().or(unsettled), () => {
      f.store("v128", LEFT_VECTOR, a);
      f.store("v128", RIGHT_VECTOR, b);
      trapped.set(f.call(isExact ? carefully : exactly, count));
      result.set(peek("v128", LEFT_VECTOR));
    });
    m.faultIf(
      trapped.value,
      select(peek("i32", State.cr4).and(Cr4.OSXMMEXCPT), Vector.XM, Vector.UD),
    );
    return result.value;
  }
  return { from, to, run };
}
