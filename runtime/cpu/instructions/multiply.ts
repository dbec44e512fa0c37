/** Multiplication and division. Every size works in 64 bits, where nothing can overflow. */

import type { Emitter, Operand } from "../emitter.ts";
import { bothSizes, op, type Opcode } from "../opcode.ts";
import type { I32, I64 } from "../wasm/value.ts";
import { AH, Reg, Vector } from "../x86.ts";

const MOST_NEGATIVE = -(2n ** 63n);

/** The upper half of the double-width accumulator. */
function upperHalf(m: Emitter): Operand {
  return m.register(m.size === 1 ? AH : Reg.EDX);
}

function extend(m: Emitter, value: I32, signed: boolean): I64 {
  return signed ? value.signExtend(m.size).widenS() : value.widen();
}

function doesNotFit(m: Emitter, value: I64, signed: boolean): I32 {
  return extend(m, value.low().truncate(m.size), signed).ne(value);
}

/** Sets the flags, and gives both halves of the product. */
function multiply(m: Emitter, left: I32, right: I32, signed: boolean): { low: I32; high: I32 } {
  const product = extend(m, left, signed).mul(extend(m, right, signed));
  const low = m.f.let(left.mul(right).truncate(m.size));
  const overflow = doesNotFit(m, product, signed);
  m.flags.given(low, m.size, { CF: overflow, OF: overflow });
  return { low, high: product.shr(8 * m.size).low() };
}

function multiplyAccumulator(m: Emitter, signed: boolean): void {
  const accumulator = m.register(Reg.EAX);
  const { low, high } = multiply(m, m.rm().get(), accumulator.get(), signed);
  upperHalf(m).set(high);
  accumulator.set(low);
}

function multiplyInto(m: Emitter, factor: I32): void {
  m.reg().set(multiply(m, m.rm().get(), factor.truncate(m.size), true).low);
}

function multiplyByImmediate(m: Emitter): void {
  multiplyInto(m, m.immediate);
}

function divide(m: Emitter, signed: boolean): void {
  const divisor = m.f.let(extend(m, m.rm().get(), signed));
  const [high, low] = [upperHalf(m), m.register(Reg.EAX)];
  const dividend = m.f.let(extend(m, high.get(), signed).shl(8 * m.size).or(low.get().widen()));
  // The second case would overflow anyway, and WebAssembly traps on it.
  m.faultIf(signed ? divisor.isZero().or(dividend.eq(MOST_NEGATIVE)) : divisor.isZero(), Vector.DE);
  const quotient = m.f.let(signed ? dividend.divS(divisor) : dividend.div(divisor));
  m.faultIf(doesNotFit(m, quotient, signed), Vector.DE);
  high.set(dividend.sub(quotient.mul(divisor)).low());
  low.set(quotient.low());
}

export const multiplyOpcodes: Opcode[] = [
  ...bothSizes("F6 /4", "mul", (m) => multiplyAccumulator(m, false)),
  ...bothSizes("F6 /5", "imul", (m) => multiplyAccumulator(m, true)),
  ...bothSizes("F6 /6", "div", (m) => divide(m, false)),
  ...bothSizes("F6 /7", "idiv", (m) => divide(m, true)),
  op("0F AF /r", "imul", (m) => multiplyInto(m, m.reg().get())),
  op("69 /r iz", "imul", multiplyByImmediate),
  op("6B /r is", "imul", multiplyByImmediate),
];
