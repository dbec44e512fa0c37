// Instructions that compute.

import {
  add,
  type Binary,
  divide,
  extract,
  multiply,
  partialRemainder,
  scale,
  squareRoot,
  subtract,
  type Unary,
} from "../float/arithmetic.ts";
import type { Context } from "../float/context.ts";
import { CONDITION_CODES, Status } from "../float/layout.ts";
import { roundToIntegral } from "../float/round.ts";
import {
  atan2,
  cos,
  exp2m1,
  sin,
  tan,
  tooLargeAnAngle,
  yLog2,
  yLog2p1,
} from "../float/transcendental.ts";
import { decode, EXTENDED, type Float, INDEFINITE, isNumber, ONE } from "../float/value.ts";
import { hexByte, type Opcode } from "../opcode.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import type { Fpu } from "./fpu.ts";
import { INTEGER_16, INTEGER_32, REAL_32, REAL_64, type Source, ST_I } from "./operands.ts";
import {
  quickAdd,
  type QuickBinary,
  quickDivide,
  quickMultiply,
  quickRemainder,
  quickSquareRoot,
  quickSubtract,
} from "./quick-arithmetic.ts";
import { type Parts, type QuickFpu, SIGN_SHIFT } from "./quick-fpu.ts";
import { fromWhole, inRange, roundResult, roundToWhole } from "./quick-round.ts";
import {
  quickAtan2,
  quickCos,
  quickExp2m1,
  quickSin,
  quickSinAndCos,
  quickTanAndOne,
  quickYLog2,
  quickYLog2p1,
} from "./quick-transcendental.ts";
import { type Behavior, x87 } from "./routine.ts";

interface Operation {
  /** The `reg` field of ModRM that selects it. */
  readonly digit: number;
  readonly name: string;
  readonly exact: Binary;
  readonly quick: QuickBinary;
  /** ST(0) is its right operand, not its left. */
  readonly reversed?: boolean;
}

const OPERATIONS: readonly Operation[] = [
  { digit: 0, name: "add", exact: add, quick: quickAdd },
  { digit: 1, name: "mul", exact: multiply, quick: quickMultiply },
  { digit: 4, name: "sub", exact: subtract, quick: quickSubtract },
  { digit: 5, name: "sub", exact: subtract, quick: quickSubtract, reversed: true },
  { digit: 6, name: "div", exact: divide, quick: quickDivide },
  { digit: 7, name: "div", exact: divide, quick: quickDivide, reversed: true },
];

function deliver(fpu: Fpu, i: number, bits: bigint, pops = 0): void {
  if (!fpu.proceeds()) return;
  fpu.set(i, bits);
  fpu.pop(pops);
}

function basic(operation: Operation, source: Source, into: "st0" | "sti", pops = 0): Behavior {
  const inOrder = <Held>(top: Held, other: Held): [Held, Held] =>
    operation.reversed ? [other, top] : [top, other];
  return {
    bytes: source.bytes,
    exact(fpu) {
      const result = operation.exact(fpu.context, ...inOrder(fpu.value(0), source.read(fpu)));
      deliver(fpu, into === "st0" ? 0 : fpu.operand, fpu.rounded(result, fpu.precision), pops);
    },
    quick(q) {
      const result = operation.quick(q, ...inOrder(q.value(0), source.readQuickly(q)));
      q.replace(into === "st0" ? 0 : q.operand, roundResult(q, result));
      q.pop(pops);
    },
  };
}

function basicOpcodes(operation: Operation): Opcode[] {
  const { digit, name, reversed } = operation;
  const registers = `${hexByte(0xc0 | digit << 3)}+i`;
  // The "r" of a name says that the destination is the right operand.
  const toTop = reversed ? `${name}r` : name;
  const toOther = reversed || digit < 4 ? name : `${name}r`;
  return [
    x87(`D8 /${digit}:m`, `f${toTop}`, basic(operation, REAL_32, "st0")),
    x87(`DC /${digit}:m`, `f${toTop}`, basic(operation, REAL_64, "st0")),
    x87(`DA /${digit}:m`, `fi${toTop}`, basic(operation, INTEGER_32, "st0")),
    x87(`DE /${digit}:m`, `fi${toTop}`, basic(operation, INTEGER_16, "st0")),
    x87(`D8 ${registers}`, `f${toTop}`, basic(operation, ST_I, "st0")),
    x87(`DC ${registers}`, `f${toOther}`, basic(operation, ST_I, "sti")),
    x87(`DE ${registers}`, `f${toOther}p`, basic(operation, ST_I, "sti", 1)),
  ];
}

/** The new sign is the old one, masked by `kept` and then flipped by `flipped`. */
function changeSign(kept: 0 | 1, flipped: 0 | 1): Behavior {
  const position = BigInt(64 + SIGN_SHIFT);
  return {
    exact(fpu) {
      const bits = fpu.bits(0);
      const changed = bits & ~(BigInt(1 - kept) << position) ^ BigInt(flipped) << position;
      deliver(fpu, 0, fpu.stackFaulted ? bits : changed);
    },
    quick(q) {
      const value = q.bits(0);
      q.replace(0, { ...value, negative: value.negative.and(kept).xor(flipped) });
      q.clearC1();
    },
  };
}

/** ST(0) becomes a function of itself. */
function unary(of: Unary): (fpu: Fpu) => void {
  return (fpu) => deliver(fpu, 0, fpu.rounded(of(fpu.context, fpu.value(0))));
}

/** A function of ST(1) and ST(0) takes the place of both. */
function folding(of: Binary, quickly: (q: QuickFpu, y: Parts, x: Parts) => Parts): Behavior {
  return {
    exact: (fpu) => deliver(fpu, 1, fpu.rounded(of(fpu.context, fpu.value(1), fpu.value(0))), 1),
    quick(q) {
      q.replace(1, quickly(q, q.value(1), q.value(0)));
      q.pop(1);
    },
  };
}

/** ST(0) becomes the first of two results, and the second is pushed. */
function splitting(of: (context: Context, x: Float) => Float[]): (fpu: Fpu) => void {
  return (fpu) => {
    const x = fpu.value(0);
    const results = fpu.overflows() ? [INDEFINITE, INDEFINITE] : of(fpu.context, x);
    const [first, second] = results.map((result) => fpu.rounded(result));
    if (!fpu.proceeds()) return;
    fpu.set(0, first);
    fpu.push(second);
  };
}

function trigonometric(
  compute: (fpu: Fpu) => void,
  quickly: (q: QuickFpu, x: Parts) => Parts[],
  pushes = false,
): Behavior {
  return {
    exact(fpu) {
      const stackIsFine = !fpu.isEmpty(0) && (!pushes || fpu.isEmpty(-1));
      const refused = stackIsFine && tooLargeAnAngle(decode(EXTENDED, fpu.contents(0)));
      fpu.setStatus(Status.C1 | Status.C2, refused ? Status.C2 : 0);
      if (!refused) compute(fpu);
    },
    quick(q) {
      const [first, second] = quickly(q, q.value(0));
      if (pushes) q.push(second);
      q.replace(pushes ? 1 : 0, first);
      q.setStatus(Status.C2, 0);
    },
  };
}

function sinAndCos(context: Context, x: Float): Float[] {
  return [sin(context, x), cos(context, x)];
}

function tanAndOne(context: Context, x: Float): Float[] {
  const tangent = tan(context, x);
  return [tangent, isNumber(tangent) ? ONE : tangent];
}

const root: Behavior = {
  exact: (fpu) =>
    deliver(fpu, 0, fpu.rounded(squareRoot(fpu.context, fpu.value(0)), fpu.precision)),
  quick: (q) => q.replace(0, roundResult(q, quickSquareRoot(q, q.value(0)))),
};

const integral: Behavior = {
  exact: unary(roundToIntegral),
  quick(q) {
    const value = q.value(0);
    q.replace(0, fromWhole(q.f, value.negative, roundToWhole(q, value)));
  },
};

const scaling: Behavior = {
  exact: (fpu) => deliver(fpu, 0, fpu.rounded(scale(fpu.context, fpu.value(0), fpu.value(1)))),
  quick(q) {
    const [value, factor] = [q.value(0), q.value(1)];
    const power = q.f.let(factor.exponent.sub(EXTENDED.bias));
    q.giveUpIf(power.geS(16).or(value.exponent.isZero()));
    const size = select(power.ltS(0), 0, factor.significand.high().shr(i32(31).sub(power)));
    const exponent = q.f.let(value.exponent.add(select(factor.negative, size.negate(), size)));
    q.replace(0, inRange(q, { ...value, exponent }));
    q.clearC1();
  },
};

/** Where a finished remainder reports each of the quotient's low bits. */
const QUOTIENT_CODES = [Status.C1, Status.C3, Status.C0];

function quotientCodes(quotient: I32): I32 {
  return QUOTIENT_CODES.reduce((codes, code, at) => codes.or(quotient.bit(at).mul(code)), i32(0));
}

function remainder(fpu: Fpu, nearest: boolean): void {
  const { value, quotient } = partialRemainder(fpu.context, fpu.value(0), fpu.value(1), nearest);
  const bits = fpu.rounded(value);
  fpu.setStatus(Status.C2, 0);
  if (!fpu.proceeds()) return;
  fpu.set(0, bits);
  if (!isNumber(value)) return;
  const low = Number((quotient ?? 0n) & 7n);
  const codes = QUOTIENT_CODES.reduce((all: number, code, at) => all | (low >> at & 1) * code, 0);
  fpu.setStatus(CONDITION_CODES, quotient === undefined ? Status.C2 : codes);
}

const truncatedRemainder: Behavior = {
  exact: (fpu) => remainder(fpu, false),
  quick(q) {
    const { value, quotient } = quickRemainder(q, q.value(0), q.value(1));
    q.replace(0, value);
    q.setStatus(CONDITION_CODES, quotientCodes(quotient));
  },
};

export const computationOpcodes: Opcode[] = [
  ...OPERATIONS.flatMap(basicOpcodes),
  x87("D9 E0", "fchs", changeSign(1, 1)),
  x87("D9 E1", "fabs", changeSign(0, 0)),
  x87("D9 F0", "f2xm1", {
    exact: unary(exp2m1),
    quick: (q) => q.replace(0, quickExp2m1(q, q.value(0))),
  }),
  x87("D9 F1", "fyl2x", folding(yLog2, quickYLog2)),
  x87("D9 F2", "fptan", trigonometric(splitting(tanAndOne), quickTanAndOne, true)),
  x87("D9 F3", "fpatan", folding(atan2, quickAtan2)),
  x87("D9 F4", "fxtract", { exact: splitting(extract) }),
  x87("D9 F5", "fprem1", { exact: (fpu) => remainder(fpu, true) }),
  x87("D9 F8", "fprem", truncatedRemainder),
  x87("D9 F9", "fyl2xp1", folding(yLog2p1, quickYLog2p1)),
  x87("D9 FA", "fsqrt", root),
  x87("D9 FB", "fsincos", trigonometric(splitting(sinAndCos), quickSinAndCos, true)),
  x87("D9 FC", "frndint", integral),
  x87("D9 FD", "fscale", scaling),
  x87("D9 FE", "fsin", trigonometric(unary(sin), quickSin)),
  x87("D9 FF", "fcos", trigonometric(unary(cos), quickCos)),
];
