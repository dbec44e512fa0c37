/**
 * Typed WebAssembly expressions. A value is a pure tree that is emitted wherever it is used, so
 * one that is never used costs nothing. Constant i32 subtrees fold as they are built.
 */

import type { ByteWriter } from "./bytes.ts";

export type ValueType = "i32" | "i64" | "f32" | "f64" | "v128";
export type I32 = Int<"i32">;
export type I64 = Int<"i64">;

export type F64 = Value<"f64">;
export type V128 = Value<"v128">;
export type ValueOf<Type extends ValueType> = Type extends "i32" ? I32
  : Type extends "i64" ? I64
  : Value<Type>;

export const TYPE_CODES = { i32: 0x7f, i64: 0x7e, f32: 0x7d, f64: 0x7c, v128: 0x7b } as const;

const LOCAL_GET = 0x20;
const I32_CONST = 0x41;
const I64_CONST = 0x42;
const SELECT = 0x1b;
const NO_OPERANDS: readonly Value[] = [];

export class Value<Type extends ValueType = ValueType> {
  constructor(
    readonly type: Type,
    /** The instruction that follows the operands: one byte, or several. */
    readonly code: number | readonly number[],
    readonly operands: readonly Value[],
    /** The index of a local, or the value of an i32 constant. */
    readonly argument: number,
  ) {}

  /** The signed value of an i32 that is known while compiling. */
  get constant(): number | undefined {
    return this.code === I32_CONST ? this.argument : undefined;
  }

  /** The local that holds it, if it is no more than that. */
  get local(): number | undefined {
    return this.code === LOCAL_GET ? this.argument : undefined;
  }

  emit(out: ByteWriter): void {
    const { code, operands } = this;
    for (let i = 0; i < operands.length; i++) operands[i].emit(out);
    if (code === LOCAL_GET) out.byte(code).unsigned(this.argument);
    else if (code === I32_CONST) out.byte(code).signed(this.argument);
    else if (typeof code === "number") out.byte(code);
    else for (let i = 0; i < code.length; i++) out.byte(code[i]);
  }
}

function make<Type extends ValueType>(
  type: Type,
  code: number | readonly number[],
  operands: readonly Value[],
  argument: number,
): ValueOf<Type> {
  return (type === "i32" || type === "i64"
    ? new Int(type, code, operands, argument)
    : new Value(type, code, operands, argument)) as ValueOf<Type>;
}

/** Any pure instruction, given by its bytes. */
export function operation<Type extends ValueType>(
  type: Type,
  code: number | readonly number[],
  ...operands: Value[]
): ValueOf<Type> {
  return make(type, code, operands, 0);
}

export function localValue<Type extends ValueType>(type: Type, index: number): ValueOf<Type> {
  return make(type, LOCAL_GET, NO_OPERANDS, index);
}

export function i32(value: number | I32): I32 {
  return typeof value === "number" ? new Int("i32", I32_CONST, NO_OPERANDS, value | 0) : value;
}

export function i64(value: number | bigint): I64 {
  const code = [I64_CONST];
  let rest = BigInt.asIntN(64, BigInt(value));
  for (; rest < -64n || rest > 63n; rest >>= 7n) code.push(Number(rest & 0x7fn) | 0x80);
  code.push(Number(rest & 0x7fn));
  return operation("i64", code);
}

/** Evaluates both arms, and gives the first if `condition` is not zero. */
export function select(condition: I32, yes: I32 | number, no: I32 | number): I32;
export function select<Arm extends Value>(condition: I32, yes: Arm, no: Arm): Arm;
export function select(condition: I32, yes: Value | number, no: Value | number): Value {
  const first = typeof yes === "number" ? i32(yes) : yes;
  const second = typeof no === "number" ? i32(no) : no;
  if (condition.constant !== undefined) return condition.constant ? first : second;
  return operation(first.type, SELECT, first, second, condition);
}

type Fold = (a: number, b: number) => number | boolean;

/** An i32 instruction. Its i64 twin lies a fixed distance further on. */
interface Binary {
  readonly code: number;
  readonly fold?: Fold;
  /** The right operand that changes nothing. */
  readonly identity?: number;
}

const I64_COMPARISONS = 11;
const I64_ARITHMETIC = 18;
const EQZ = 0x45;
const CLZ = 0x67;
const CTZ = 0x68;
const POPCNT = 0x69;
const WRAP = 0xa7;
const EXTEND_SIGNED = 0xac;
const EXTEND_UNSIGNED = 0xad;
const EXTEND_BYTE = 0xc0;
const EXTEND_WORD = 0xc1;

const EQ: Binary = { code: 0x46, fold: (a, b) => a === b };
const NE: Binary = { code: 0x47, fold: (a, b) => a !== b };
const LT_S: Binary = { code: 0x48, fold: (a, b) => a < b };
const LT_U: Binary = { code: 0x49, fold: (a, b) => a >>> 0 < b >>> 0 };
const GT_S: Binary = { code: 0x4a, fold: (a, b) => a > b };
const GT_U: Binary = { code: 0x4b, fold: (a, b) => a >>> 0 > b >>> 0 };
const LE_S: Binary = { code: 0x4c, fold: (a, b) => a <= b };
const LE_U: Binary = { code: 0x4d, fold: (a, b) => a >>> 0 <= b >>> 0 };
const GE_S: Binary = { code: 0x4e, fold: (a, b) => a >= b };
const GE_U: Binary = { code: 0x4f, fold: (a, b) => a >>> 0 >= b >>> 0 };
const ADD: Binary = { code: 0x6a, fold: (a, b) => a + b, identity: 0 };
const SUB: Binary = { code: 0x6b, fold: (a, b) => a - b, identity: 0 };
const MUL: Binary = { code: 0x6c, fold: Math.imul, identity: 1 };
const DIV_S: Binary = { code: 0x6d };
const DIV_U: Binary = { code: 0x6e };

const REM_U: Binary = { code: 0x70, fold: (a, b) => (a >>> 0) % (b >>> 0) };
const AND: Binary = { code: 0x71, fold: (a, b) => a & b, identity: -1 };
const OR: Binary = { code: 0x72, fold: (a, b) => a | b, identity: 0 };
const XOR: Binary = { code: 0x73, fold: (a, b) => a ^ b, identity: 0 };
const SHL: Binary = { code: 0x74, fold: (a, b) => a << b, identity: 0 };
const SHR_S: Binary = { code: 0x75, fold: (a, b) => a >> b, identity: 0 };
const SHR_U: Binary = { code: 0x76, fold: (a, b) => a >>> b, identity: 0 };
const ROTL: Binary = { code: 0x77, identity: 0 };
const ROTR: Binary = { code: 0x78, identity: 0 };

type Operand<Type extends "i32" | "i64"> = Int<Type> | number | bigint;

/** An integer. A name ending in `S` reads it as signed; the rest are unsigned or do not care. */
export class Int<Type extends "i32" | "i64"> extends Value<Type> {
  add(other: Operand<Type>): Int<Type> {
    return this.#arithmetic(ADD, other);
  }
  sub(other: Operand<Type>): Int<Type> {
    return this.#arithmetic(SUB, other);
  }
  mul(other: Operand<Type>): Int<Type> {
    return this.#arithmetic(MUL, other);
  }
  /** Like every division it traps on zero, so use it only after the check. */
  div(other: Operand<Type>): Int<Type> {
    return this.#arithmetic(DIV_U, other);
  }
  divS(other: Operand<Type>): Int<Type> {
    return this.#arithmetic(DIV_S, other);
  }
  rem(other: Operand<Type>): Int<Type> {
    return this.#arithmetic(REM_U, other);
  }
  and(other: Operand<Type>): Int<Type> {
    return this.#arithmetic(AND, other);
  }
  or(other: Operand<Type>): Int<Type> {
    return this.#arithmetic(OR, other);
  }
  xor(other: Operand<Type>): Int<Type> {
    return this.#arithmetic(XOR, other);
  }
  shl(count: Operand<Type>): Int<Type> {
    return this.#arithmetic(SHL, count);
  }
  shr(count: Operand<Type>): Int<Type> {
    return this.#arithmetic(SHR_U, count);
  }
  shrS(count: Operand<Type>): Int<Type> {
    return this.#arithmetic(SHR_S, count);
  }
  rotl(count: Operand<Type>): Int<Type> {
    return this.#arithmetic(ROTL, count);
  }
  rotr(count: Operand<Type>): Int<Type> {
    return this.#arithmetic(ROTR, count);
  }
  not(): Int<Type> {
    return this.xor(-1);
  }
  negate(): Int<Type> {
    return this.#lift(0).sub(this);
  }
  /** One bit, as 0 or 1. */
  bit(index: Operand<Type>): Int<Type> {
    return this.shr(index).and(1);
  }
  leadingZeros(): Int<Type> {
    return this.#make(CLZ, [this]);
  }
  trailingZeros(): Int<Type> {
    return this.#make(CTZ, [this]);
  }
  countOnes(): Int<Type> {
    return this.#make(POPCNT, [this]);
  }

  isZero(): I32 {
    if (this.constant !== undefined) return i32(Number(this.constant === 0));
    return operation("i32", this.type === "i32" ? EQZ : EQZ + I64_COMPARISONS, this);
  }
  eq(other: Operand<Type>): I32 {
    return this.#compare(EQ, other);
  }
  ne(other: Operand<Type>): I32 {
    return this.#compare(NE, other);
  }
  lt(other: Operand<Type>): I32 {
    return this.#compare(LT_U, other);
  }
  le(other: Operand<Type>): I32 {
    return this.#compare(LE_U, other);
  }
  gt(other: Operand<Type>): I32 {
    return this.#compare(GT_U, other);
  }
  ge(other: Operand<Type>): I32 {
    return this.#compare(GE_U, other);
  }
  ltS(other: Operand<Type>): I32 {
    return this.#compare(LT_S, other);
  }
  leS(other: Operand<Type>): I32 {
    return this.#compare(LE_S, other);
  }
  gtS(other: Operand<Type>): I32 {
    return this.#compare(GT_S, other);
  }
  geS(other: Operand<Type>): I32 {
    return this.#compare(GE_S, other);
  }

  /** With `offset`, splits a sum into its constant part and the rest. */
  get root(): Int<Type> {
    return this.#addsConstant ? this.operands[0] as Int<Type> : this;
  }
  get offset(): number {
    return this.#addsConstant ? this.operands[1].argument : 0;
  }

  /** Keeps the low `size` bytes. */
  truncate(this: I32, size: number): I32 {
    return this.and(-1 >>> (32 - 8 * size));
  }
  /** Spreads the sign of the low `size` bytes. */
  signExtend(this: I32, size: number): I32 {
    if (size === 4) return this;
    if (this.constant !== undefined) return this.shl(32 - 8 * size).shrS(32 - 8 * size);
    return operation("i32", size === 1 ? EXTEND_BYTE : EXTEND_WORD, this);
  }
  widen(this: I32): I64 {
    return operation("i64", EXTEND_UNSIGNED, this);
  }
  widenS(this: I32): I64 {
    return operation("i64", EXTEND_SIGNED, this);
  }
  low(this: I64): I32 {
    return operation("i32", WRAP, this);
  }
  high(this: I64): I32 {
    return this.shr(32).low();
  }

  get #addsConstant(): boolean {
    return this.code === ADD.code && this.operands[1].constant !== undefined;
  }

  #lift(operand: Operand<Type>): Int<Type> {
    if (typeof operand === "object") return operand;
    return (this.type === "i32" ? i32(Number(operand)) : i64(operand)) as Int<Type>;
  }

  #make(code: number, operands: readonly Value[]): Int<Type> {
    return new Int(this.type, this.type === "i32" ? code : code + I64_ARITHMETIC, operands, 0);
  }

  #arithmetic(op: Binary, operand: Operand<Type>): Int<Type> {
    const other = this.#lift(operand);
    const left = this.constant;
    const right = other.constant;
    if (left !== undefined && right !== undefined && op.fold) {
      return this.#lift(Number(op.fold(left, right)));
    }
    if (right !== undefined && right === op.identity) return this;
    if (right !== undefined && op === SUB) return this.add(-right);
    if (right !== undefined && op === ADD && this.#addsConstant) {
      return this.root.add(this.offset + right);
    }
    if (left === 0 && (op === ADD || op === OR || op === XOR)) return other;
    if (op === AND && (left === 0 || right === 0)) return this.#lift(0);
    if (this === other && op === AND) return this;
    if (this === other && op === XOR) return this.#lift(0);
    return this.#make(op.code, [this, other]);
  }

  #compare(op: Binary, operand: Operand<Type>): I32 {
    const other = this.#lift(operand);
    if (this.constant !== undefined && other.constant !== undefined && op.fold) {
      return i32(Number(op.fold(this.constant, other.constant)));
    }
    return operation("i32", this.type === "i32" ? op.code : op.code + I64_COMPARISONS, this, other);
  }
}

/** An i32 constant that can still be changed after the code that uses it has been emitted. */
export class LateConstant extends Int<"i32"> {
  #value: number;
  readonly #uses: [ByteWriter, number][] = [];

  constructor(value: number) {
    super("i32", [I32_CONST, 0, 0, 0, 0, 0], NO_OPERANDS, 0);
    this.#value = value;
  }

  get value(): number {
    return this.#value;
  }

  set value(value: number) {
    this.#value = value;
    for (const [out, at] of this.#uses) out.patch(at, value);
  }

  override emit(out: ByteWriter): void {
    this.#uses.push([out, out.length + 1]);
    super.emit(out);
    this.value = this.#value;
  }
}
