// The modes that an operation runs under, and the exceptions that it raises.

import { type Float, INDEFINITE, isSignaling, QUIET_BIT, special } from "./value.ts";

/** In the order that the x87 status and control words and MXCSR share. */
export const Exception = {
  invalid: 0x01,
  denormal: 0x02,
  divideByZero: 0x04,
  overflow: 0x08,
  underflow: 0x10,
  inexact: 0x20,
} as const;

export const ALL_EXCEPTIONS = 0x3f;
/** Found from the operands alone. When one is unmasked, nothing is computed. */
export const OPERAND_EXCEPTIONS = Exception.invalid | Exception.denormal | Exception.divideByZero;

export const Rounding = { nearest: 0, down: 1, up: 2, towardZero: 3 } as const;

export class Context {
  /** The exceptions raised so far. */
  raised = 0;
  /** The last inexact result was rounded away from zero, which the x87 reports in C1. */
  roundedUp = false;

  constructor(
    readonly unit: "x87" | "sse",
    readonly rounding: number,
    readonly masks: number,
    readonly flushToZero = false,
  ) {}

  get unmasked(): number {
    return this.raised & ~this.masks;
  }

  /** What a status register records: an unmasked operand exception hides the later kinds. */
  get reported(): number {
    return this.unmasked & OPERAND_EXCEPTIONS ? this.raised & OPERAND_EXCEPTIONS : this.raised;
  }

  invalid(): Float {
    this.raised |= Exception.invalid;
    return INDEFINITE;
  }

  divideByZero(negative: boolean): Float {
    this.raised |= Exception.divideByZero;
    return special("infinity", negative);
  }

  /** Call once the operands are known to be valid: every other operand exception comes first. */
  noteDenormals(a: Float, b: Float = a): void {
    if (a.denormal || b.denormal) this.raised |= Exception.denormal;
  }

  /** The result of an operation on something that is not a number; otherwise undefined. */
  propagate(a: Float, b: Float = a): Float | undefined {
    if (a.kind === "unsupported" || b.kind === "unsupported") return this.invalid();
    if (a.kind !== "nan" && b.kind !== "nan") return undefined;
    if (isSignaling(a) || isSignaling(b)) this.raised |= Exception.invalid;
    const nan = a.kind !== "nan" ? b : b.kind !== "nan" || this.unit === "sse" ? a : larger(a, b);
    return special("nan", nan.negative, nan.significand | QUIET_BIT);
  }
}

/** Of two NaNs the x87 keeps the larger fraction, and on a tie the positive one. */
function larger(a: Float, b: Float): Float {
  if (a.significand === b.significand) return a.negative ? b : a;
  return a.significand > b.significand ? a : b;
}
