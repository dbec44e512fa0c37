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

export const ANY_ALIGNMENT = 0;

const LOCAL_GET = 0x20;
const I32_CONST = 0x41;
const I64_CONST = 0x42;
const SELECT = 0x1b;
const NO_OPERANDS: readonly Value[] = [];
const NO_ARGUMENT = -1;

/** A region makes thousands, so these have no field initialisers and no `#` members: both cost. */
export class Value<Type extends ValueType = ValueType> {
  declare readonly type: Type;
  /** The instruction that follows the operands: one byte, or several. */
  declare readonly code: number | readonly number[];
  declare readonly operands: readonly Value[];
  /** The index of a local, the value of an i32 constant, or the offset of a load. */
  declare readonly argument: number;

  constructor(type: Type, code: Value["code"], operands: readonly Value[], argument: number) {
    this.type = type;
    this.code = code;
    this.operands = operands;
    this.argument = argument;
  }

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
    else {
      for (let i = 0; i < code.length; i++) out.byte(code[i]);
      if (this.argument >= 0) out.unsigned(this.argument);
    }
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
  return make(type, code, operands, NO_ARGUMENT);
}

/** An instruction that reads memory. `code` ends with its alignment. */
export function load<Type extends ValueType>(
  type: Type,
  code: readonly number[],
  address: I32,
  offset: number,
): ValueOf<Type> {
  return make(type, code, [address], offset);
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
  readonly fold: Fold | undefined;
  /** The right operand that changes nothing. */
  readonly identity: number | undefined;
}

function binary(code: number, fold?: Fold, identity?: number): Binary {
  return { code, fold, identity };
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

const EQ = binary(0x46, (a, b) => a === b);
const NE = binary(0x47, (a, b) => a !== b);
const LT_S = binary(0x48, (a, b) => a < b);
const LT_U = binary(0x49, (a, b) => a >>> 0 < b >>> 0);
const GT_S = binary(0x4a, (a, b) => a > b);
const GT_U = binary(0x4b, (a, b) => a >>> 0 > b >>> 0);
const LE_S = binary(0x4c, (a, b) => a <= b);
const LE_U = binary(0x4d, (a, b) => a >>> 0 <= b >>> 0);
const GE_S = binary(0x4e, (a, b) => a >= b);
const GE_U = binary(0x4f, (a, b) => a >>> 0 >= b >>> 0);
const ADD = binary(0x6a, (a, b) => a + b, 0);
const SUB = binary(0x6b, (a, b) => a - b, 0);
const MUL = binary(0x6c, Math.imul, 1);
const DIV_S = binary(0x6d);
const DIV_U = binary(0x6e);

const REM_U = binary(0x70, (a, b) => (a >>> 0) % (b >>> 0));
const AND = binary(0x71, (a, b) => a & b, -1);
const OR = binary(0x72, (a, b) => a | b, 0);
const XOR = binary(0x73, (a, b) => a ^ b, 0);
const SHL = binary(0x74, (a, b) => a << b, 0);
const SHR_S = binary(0x75, (a, b) => a >> b, 0);
const SHR_U = binary(0x76, (a, b) => a >>> b, 0);
const ROTL = binary(0x77, undefined, 0);
const ROTR = binary(0x78, undefined, 0);

type Operand<Type extends "i32" | "i64"> =
  | Int<Type>
  | number
  | (Type extends "i64" ? bigint : never);

/** An integer. A name ending in `S` reads it as signed; the rest are unsigned or do not care. */
export class Int<Type extends "i32" | "i64"> extends Value<Type> {
  add(other: Operand<Type>): Int<Type> {
    return arithmetic(ADD, this, other);
  }
  sub(other: Operand<Type>): Int<Type> {
    return arithmetic(SUB, this, other);
  }
  mul(other: Operand<Type>): Int<Type> {
    return arithmetic(MUL, this, other);
  }
  /** Like every division it traps on zero, so use it only after the check. */
  div(other: Operand<Type>): Int<Type> {
    return arithmetic(DIV_U, this, other);
  }
  divS(other: Operand<Type>): Int<Type> {
    return arithmetic(DIV_S, this, other);
  }
  rem(other: Operand<Type>): Int<Type> {
    return arithmetic(REM_U, this, other);
  }
  and(other: Operand<Type>): Int<Type> {
    return arithmetic(AND, this, other);
  }
  or(other: Operand<Type>): Int<Type> {
    return arithmetic(OR, this, other);
  }
  xor(other: Operand<Type>): Int<Type> {
    return arithmetic(XOR, this, other);
  }
  shl(count: Operand<Type>): Int<Type> {
    return arithmetic(SHL, this, count);
  }
  shr(count: Operand<Type>): Int<Type> {
    return arithmetic(SHR_U, this, count);
  }
  shrS(count: Operand<Type>): Int<Type> {
    return arithmetic(SHR_S, this, count);
  }
  rotl(count: Operand<Type>): Int<Type> {
    return arithmetic(ROTL, this, count);
  }
  rotr(count: Operand<Type>): Int<Type> {
    return arithmetic(ROTR, this, count);
  }
  not(): Int<Type> {
    return this.xor(-1);
  }
  negate(): Int<Type> {
    return lift(this.type, 0).sub(this);
  }
  /** One bit, as 0 or 1. */
  bit(index: Operand<Type>): Int<Type> {
    return this.shr(index).and(1);
  }
  leadingZeros(): Int<Type> {
    return combine(this.type, CLZ, [this]);
  }
  trailingZeros(): Int<Type> {
    return combine(this.type, CTZ, [this]);
  }
  countOnes(): Int<Type> {
    return combine(this.type, POPCNT, [this]);
  }

  isZero(): I32 {
    if (this.constant !== undefined) return i32(Number(this.constant === 0));
    return operation("i32", this.type === "i32" ? EQZ : EQZ + I64_COMPARISONS, this);
  }
  eq(other: Operand<Type>): I32 {
    return compare(EQ, this, other);
  }
  ne(other: Operand<Type>): I32 {
    return compare(NE, this, other);
  }
  lt(other: Operand<Type>): I32 {
    return compare(LT_U, this, other);
  }
  le(other: Operand<Type>): I32 {
    return compare(LE_U, this, other);
  }
  gt(other: Operand<Type>): I32 {
    return compare(GT_U, this, other);
  }
  ge(other: Operand<Type>): I32 {
    return compare(GE_U, this, other);
  }
  ltS(other: Operand<Type>): I32 {
    return compare(LT_S, this, other);
  }
  leS(other: Operand<Type>): I32 {
    return compare(LE_S, this, other);
  }
  gtS(other: Operand<Type>): I32 {
    return compare(GT_S, this, other);
  }
  geS(other: Operand<Type>): I32 {
    return compare(GE_S, this, other);
  }

  /** With `offset`, splits a sum into its constant part and the rest. */
  get root(): Int<Type> {
    return addsConstant(this) ? this.operands[0] as Int<Type> : this;
  }
  get offset(): number {
    return addsConstant(this) ? this.operands[1].argument : 0;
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
}

type AnyInt = Int<"i32" | "i64">;

function addsConstant({ code, operands }: Value): boolean {
  return code === ADD.code && operands[1].code === I32_CONST;
}

function lift<Type extends "i32" | "i64">(type: Type, operand: Operand<Type>): Int<Type> {
  if (typeof operand === "object") return operand;
  return (type === "i32" ? i32(operand as number) : i64(operand)) as Int<Type>;
}

function combine<Type extends "i32" | "i64">(
  type: Type,
  code: number,
  operands: readonly Value[],
): Int<Type> {
  return new Int(type, type === "i32" ? code : code + I64_ARITHMETIC, operands, NO_ARGUMENT);
}

function arithmetic<Type extends "i32" | "i64">(
  op: Binary,
  value: Int<Type>,
  operand: Operand<Type>,
): Int<Type> {
  const { type, constant: left } = value;
  const other = lift(type, operand);
  const right = other.constant;
  if (right !== undefined) {
    if (left !== undefined && op.fold) return lift(type, +op.fold(left, right));
    if (right === op.identity) return value;
    if (op === SUB) return value.add(-right);
    if (op === ADD && addsConstant(value)) return value.root.add(value.offset + right);
  }
  if (left === 0 && (op === ADD || op === OR || op === XOR)) return other;
  if (op === AND && (left === 0 || right === 0)) return lift(type, 0);
  if (value === other && op === AND) return value;
  if (value === other && op === XOR) return lift(type, 0);
  return combine(type, op.code, [value, other]);
}

function compare(op: Binary, value: AnyInt, operand: Operand<"i32" | "i64">): I32 {
  const other = lift(value.type, operand);
  if (value.constant !== undefined && other.constant !== undefined && op.fold) {
    return i32(+op.fold(value.constant, other.constant));
  }
  return combine("i32", value.type === "i32" ? op.code : op.code + I64_COMPARISONS, [value, other]);
}

const PADDED_CONSTANT = [I32_CONST, 0, 0, 0, 0, 0];

/** An i32 constant that can still be changed after its one use has been emitted. */
export class LateConstant extends Int<"i32"> {
  #value: number;
  #out: ByteWriter | undefined;
  #at = 0;

  constructor(value: number) {
    super("i32", PADDED_CONSTANT, NO_OPERANDS, NO_ARGUMENT);
    this.#value = value;
  }

  get value(): number {
    return this.#value;
  }

  set value(value: number) {
    this.#value = value;
    this.#out?.patch(this.#at, value);
  }

  override emit(out: ByteWriter): void {
    this.#out = out;
    this.#at = out.length + 1;
    super.emit(out);
    this.value = this.#value;
  }
}
