// SSE arithmetic and comparison, on vectors of floats and on their first lanes alone.

import {
  add,
  type Binary,
  compare,
  divide,
  multiply,
  type Order,
  squareRoot,
  subtract,
} from "../float/arithmetic.ts";
import { ORDER_FLAGS } from "../float/order-flags.ts";
import { round } from "../float/round.ts";
import { encode, INDEFINITE } from "../float/value.ts";
import type { Emitter } from "../emitter.ts";
import type { Opcode } from "../opcode.ts";
import type { I32, V128 } from "../wasm/value.ts";
import {
  allLanes,
  both,
  either,
  extractLane,
  extractLane64,
  repeated,
  vector,
  VECTOR_BYTES,
  zeroVector,
} from "../wasm/vector.ts";
import { type Definition, type Operation, operation } from "./compute.ts";
import { mergeLow } from "./lanes.ts";
import { combining, selector, simd, source, XMM } from "./registers.ts";
import {
  DOUBLES,
  isPlain,
  isSmallerThan,
  isWellInRange,
  isZero,
  powerOfTwo,
  type Shape,
  SINGLES,
} from "./shapes.ts";

type Meaning = Pick<Definition, "exact" | "attempt">;
type Compute = (m: Emitter, count: number, a: V128, b: V128) => V128;

function within(shape: Shape, name: string, meaning: Meaning): Operation {
  return operation(`${name} ${shape.name}`, { from: shape, to: shape, ...meaning });
}

/** The packed and the scalar form for one shape. */
function forms(encoding: string, name: string, shape: Shape, compute: Compute): Opcode[] {
  const { bytes } = shape;
  const [packed, scalar, letter] = shape === SINGLES ? ["NP", "F3", "s"] : ["66", "F2", "d"];
  return [
    combining(`${packed} 0F ${encoding}`, `${name}p${letter}`, XMM, (a, b, m) => {
      return compute(m, VECTOR_BYTES / bytes, a, b);
    }),
    combining(`${scalar} 0F ${encoding}`, `${name}s${letter}`, XMM, (a, b, m) => {
      return mergeLow(bytes, a, compute(m, 1, a, b));
    }, bytes),
  ];
}

function allForms(opcode: string, name: string, meaning: (shape: Shape) => Meaning): Opcode[] {
  return [SINGLES, DOUBLES].flatMap((shape) =>
    forms(`${opcode} /r`, name, shape, within(shape, name, meaning(shape)).run)
  );
}

/** The power of two of a normal lane's lowest set bit. */
function lowestBit(shape: Shape, x: V128, lane: number): I32 {
  const bits = shape === SINGLES ? extractLane(4, x, lane).widen() : extractLane64(x, lane);
  const fractionBits = shape.precision - 1;
  const biased = bits.shr(fractionBits).low().and(2 * shape.bias + 1);
  const zeros = bits.or(1n << BigInt(fractionBits)).trailingZeros().low();
  return biased.add(zeros).sub(shape.bias + fractionBits);
}

/** Whether x × y is exactly z: it must round to z, and rounding must not have moved its last bit. */
function isProduct(shape: Shape, x: V128, y: V128, z: V128): I32 {
  let holds = allLanes(vector(`${shape.name}.eq`, vector(`${shape.name}.mul`, x, y), z));
  for (let lane = 0; lane < VECTOR_BYTES / shape.bytes; lane++) {
    const zero = extractLane(4, isZero(shape, z), lane * shape.bytes / 4).and(1);
    const lowest = lowestBit(shape, x, lane).add(lowestBit(shape, y, lane));
    holds = holds.and(lowest.eq(lowestBit(shape, z, lane)).or(zero));
  }
  return holds;
}

/** Whether x + y is exactly z. Taking the larger term from z is itself always exact. */
function isSum(shape: Shape, x: V128, y: V128, z: V128): I32 {
  const leaves = (taken: V128, left: V128): V128 =>
    vector(`${shape.name}.eq`, vector(`${shape.name}.sub`, z, taken), left);
  return allLanes(both(leaves(x, y), leaves(y, x)));
}

interface Basic {
  readonly exact: Binary;
  /** The lanes in which a zero result has not come from underflow. By default, all. */
  readonly trueZero?: (shape: Shape, a: V128, b: V128) => V128;
  readonly isExact: (shape: Shape, a: V128, b: V128, result: V128) => I32;
}

function basic(opcode: string, name: "add" | "sub" | "mul" | "div" | "sqrt", how: Basic): Opcode[] {
  return allForms(opcode, name, (shape) => ({
    exact: (context, a, b) => encode(shape, round(context, shape, how.exact(context, a, b))),
    attempt(f, a, b) {
      const operands = name === "sqrt" ? [b] : [a, b];
      const value = f.let(vector(`${shape.name}.${name}`, ...operands));
      const zero = isZero(shape, value);
      const trueZero = how.trueZero ? both(zero, how.trueZero(shape, a, b)) : zero;
      const fine = either(isWellInRange(shape, value), trueZero);
      const usual = both(fine, ...operands.map((operand) => isPlain(shape, operand)));
      return { value, usual, isExact: () => how.isExact(shape, a, b, value) };
    },
  }));
}

/** Unless the first operand wins outright, the result is the second, even if that is a NaN. */
function extreme(opcode: string, name: "min" | "max", winning: Order): Opcode[] {
  return allForms(opcode, name, (shape) => ({
    exact: (context, a, b) => encode(shape, compare(context, a, b, false) === winning ? a : b),
    attempt: (_, a, b) => ({
      value: vector(`${shape.name}.p${name}`, b, a),
      usual: both(isPlain(shape, a), isPlain(shape, b)),
    }),
  }));
}

/** A comparison that gives some bits for each way in which the operands can be ordered. */
function comparison(shape: Shape, quiet: boolean, bitsFor: (order: Order) => bigint): Operation {
  return within(shape, "compare", {
    exact: (context, a, b) => bitsFor(compare(context, a, b, quiet)),
    attempt(_, a, b) {
      const tests = [["less", "lt", a, b], ["equal", "eq", a, b], ["greater", "lt", b, a]] as const;
      const hits = tests.filter(([order]) => bitsFor(order) !== 0n).map(([order, test, x, y]) =>
        both(vector(`${shape.name}.${test}`, x, y), repeated(shape.bytes, bitsFor(order)))
      );
      const value = hits.length > 0 ? either(...hits) : zeroVector();
      return { value, usual: both(isPlain(shape, a), isPlain(shape, b)) };
    },
  });
}

/** The first four predicates of `cmpps`. The next four are their opposites. */
const PREDICATES: readonly { holds: readonly Order[]; quiet: boolean }[] = [
  { holds: ["equal"], quiet: true },
  { holds: ["less"], quiet: false },
  { holds: ["less", "equal"], quiet: false },
  { holds: ["unordered"], quiet: true },
];

function compareToMask(shape: Shape): Opcode[] {
  const operations = PREDICATES.map(({ holds, quiet }) =>
    comparison(shape, quiet, (order) => holds.includes(order) ? -1n : 0n)
  );
  return forms("C2 /r ib", "cmp", shape, (m, count, a, b) => {
    const mask = operations[selector(m) & 3].run(m, count, a, b);
    return selector(m) & 4 ? vector("v128.not", mask) : mask;
  });
}

function compareToFlags(encoding: string, name: string, shape: Shape, quiet: boolean): Opcode {
  const { run } = comparison(shape, quiet, (order) => BigInt(ORDER_FLAGS[order]));
  return simd(encoding, name, [XMM], (m) => {
    const b = source(m, XMM, shape.bytes);
    m.flags.assign(extractLane(4, run(m, 1, XMM.get(m, m.regIndex), b), 0));
  });
}

const SINGLE_SIGN = 0x8000_0000n;
const SINGLE_QUIET_BIT = 0x0040_0000n;

function flushDenormals(x: V128): V128 {
  const tiny = isSmallerThan(SINGLES, x, 1 - SINGLES.bias);
  return vector("v128.andnot", x, both(tiny, repeated(4, ~SINGLE_SIGN)));
}

/** One over a function of the operand. These ignore MXCSR, and know no denormals. */
function reciprocal(opcode: string, name: string, of: (x: V128) => V128): Opcode[] {
  return forms(`${opcode} /r`, name, SINGLES, ({ f }, _count, _a, x) => {
    const value = f.let(vector("f32x4.div", powerOfTwo(SINGLES, 0), of(flushDenormals(x))));
    // WebAssembly does not say which NaN it gives.
    const unlessNaN = (tested: V128, usual: V128, otherwise: V128): V128 =>
      vector("v128.bitselect", usual, otherwise, vector("f32x4.eq", tested, tested));
    const result = unlessNaN(
      value,
      flushDenormals(value),
      repeated(4, encode(SINGLES, INDEFINITE)),
    );
    return unlessNaN(x, result, either(x, repeated(4, SINGLE_QUIET_BIT)));
  });
}

export const arithmeticOpcodes: Opcode[] = [
  ...basic("58", "add", { exact: add, isExact: isSum }),
  ...basic("5C", "sub", {
    exact: subtract,
    isExact: (shape, a, b, result) => isSum(shape, a, vector(`${shape.name}.neg`, b), result),
  }),
  ...basic("59", "mul", {
    exact: multiply,
    trueZero: (shape, a, b) => either(isZero(shape, a), isZero(shape, b)),
    isExact: isProduct,
  }),
  ...basic("5E", "div", {
    exact: divide,
    trueZero: (shape, a, b) => both(isZero(shape, a), isWellInRange(shape, b)),
    isExact: (shape, a, b, result) => isProduct(shape, result, b, a),
  }),
  ...basic("51", "sqrt", {
    exact: (context, _, b) => squareRoot(context, b),
    isExact: (shape, _, b, result) => isProduct(shape, result, result, b),
  }),
  ...extreme("5D", "min", "less"),
  ...extreme("5F", "max", "greater"),
  ...reciprocal("53", "rcp", (x) => x),
  ...reciprocal("52", "rsqrt", (x) => vector("f32x4.sqrt", x)),
  ...compareToMask(SINGLES),
  ...compareToMask(DOUBLES),
  compareToFlags("NP 0F 2E /r", "ucomiss", SINGLES, true),
  compareToFlags("66 0F 2E /r", "ucomisd", DOUBLES, true),
  compareToFlags("NP 0F 2F /r", "comiss", SINGLES, false),
  compareToFlags("66 0F 2F /r", "comisd", DOUBLES, false),
];
