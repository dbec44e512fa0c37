// The x87 as one instruction sees it on the quick path, which is WebAssembly. That path takes only
// what raises no exception but a masked "inexact". It gives up on the rest before writing anything.

import { Fx, REGISTER_STRIDE, SIGN_AND_EXPONENT, Status } from "../float/layout.ts";
import { type FunctionBuilder, type Label, peek, type Variable } from "../wasm/function.ts";
import { type I32, i32, type I64 } from "../wasm/value.ts";

/** The 80 bits of an extended value. */
export interface Parts {
  /** 0 or 1. */
  readonly negative: I32;
  /** Biased, and 0 for zero. */
  readonly exponent: I32;
  readonly significand: I64;
}

export const SIGN_SHIFT = 15;
/** The exponent of infinities and NaNs. */
export const TOP_EXPONENT = 0x7fff;
export const INTEGER_BIT = 1n << 63n;

export function loadParts(f: FunctionBuilder, address: I32, offset = 0): Parts {
  const head = f.load("u16", address, offset + SIGN_AND_EXPONENT);
  return {
    negative: head.shr(SIGN_SHIFT),
    exponent: head.and(TOP_EXPONENT),
    significand: f.load("i64", address, offset),
  };
}

export function storeParts(f: FunctionBuilder, address: I32, value: Parts, offset = 0): void {
  const head = value.negative.shl(SIGN_SHIFT).or(value.exponent);
  f.store("i64", address, value.significand, offset);
  f.store("u16", address, head, offset + SIGN_AND_EXPONENT);
}

export class QuickFpu {
  readonly control: I32 = peek("i32", Fx.control);
  readonly #slow: Label;
  readonly #status: Variable<I32>;
  #top: I32;
  #tags: I32;

  /** `operand` is the i of ST(i), or else a pointer to the memory operand. */
  constructor(readonly f: FunctionBuilder, readonly operand: I32, slow: Label) {
    this.#slow = slow;
    this.#status = f.variable(peek("i32", Fx.status));
    this.#top = f.load("i32", Fx.top);
    this.#tags = f.load("i32", Fx.tags);
  }

  giveUpIf(condition: I32): void {
    this.f.ifRarely(condition, () => this.f.branch(this.#slow));
  }

  /** ST(i), for an instruction that moves it without looking at it. */
  bits(i: I32 | number): Parts {
    const physical = this.#physical(i);
    this.giveUpIf(this.#tags.bit(physical).isZero());
    return loadParts(this.f, this.f.let(physical.mul(REGISTER_STRIDE)), Fx.x87Registers);
  }

  /** ST(i), which is normal or zero, or if the caller can cope with that, infinite. */
  value(i: I32 | number, mayBeInfinite = false): Parts {
    const value = this.bits(i);
    const { exponent, significand } = value;
    this.f.ifRarely(exponent.sub(1).ge(TOP_EXPONENT - 1).or(significand.geS(0)), () => {
      const zero = exponent.isZero().and(significand.isZero());
      const infinite = exponent.eq(TOP_EXPONENT).and(significand.eq(INTEGER_BIT));
      this.giveUpIf((mayBeInfinite ? zero.or(infinite) : zero).isZero());
    });
    return value;
  }

  setStatus(cleared: number, set: I32 | number): void {
    this.#status.set(this.#status.value.and(~cleared).or(set));
  }

  clearC1(): void {
    this.setStatus(Status.C1, 0);
  }

  /** Replaces a register that is in use. */
  replace(i: I32 | number, value: Parts): void {
    storeParts(this.f, this.f.let(this.#physical(i).mul(REGISTER_STRIDE)), value, Fx.x87Registers);
  }

  set(i: I32 | number, value: Parts): void {
    this.replace(i, value);
    this.#setTags(this.#tags.or(this.#tag(i)));
  }

  free(i: I32 | number): void {
    this.#setTags(this.#tags.and(this.#tag(i).not()));
  }

  rotate(by: number): void {
    this.#top = this.#physical(by);
    this.f.store("i32", Fx.top, this.#top);
  }

  push(value: Parts): void {
    this.giveUpIf(this.#tags.and(this.#tag(-1)));
    this.rotate(-1);
    this.set(0, value);
  }

  pop(count: number): void {
    for (; count > 0; count--) {
      this.free(0);
      this.rotate(1);
    }
  }

  /** Writes the status word back, once there is no more giving up. */
  finish(): void {
    this.f.store("i32", Fx.status, this.#status.value);
  }

  #physical(i: I32 | number): I32 {
    return i === 0 ? this.#top : this.f.let(this.#top.add(i).and(7));
  }

  #tag(i: I32 | number): I32 {
    return i32(1).shl(this.#physical(i));
  }

  #setTags(tags: I32): void {
    this.#tags = this.f.let(tags);
    this.f.store("i32", Fx.tags, this.#tags);
  }
}
