// The x87 as one instruction sees it on the exact path: its stack, its modes and its status.

import { readBits, writeBits } from "../float/bits.ts";
import { ALL_EXCEPTIONS, Context, Exception, OPERAND_EXCEPTIONS } from "../float/context.ts";
import { Control, Fx, PRECISIONS, REGISTER_STRIDE, Status } from "../float/layout.ts";
import { round } from "../float/round.ts";
import {
  decode,
  encode,
  EXTENDED,
  type Float,
  type Format,
  INDEFINITE,
  special,
} from "../float/value.ts";

/** Like an unsupported encoding, an empty register makes any operation invalid. */
const EMPTY: Float = special("unsupported", false);

export class Fpu {
  readonly context: Context;
  #stackFault = 0;

  /** `operand` is the i of ST(i), or else where the memory operand lies in `state`. */
  constructor(readonly state: DataView, readonly operand: number) {
    const rounding = this.control >> Control.roundingShift & 3;
    this.context = new Context("x87", rounding, this.control & ALL_EXCEPTIONS);
  }

  get control(): number {
    return this.#read(Fx.control);
  }

  get status(): number {
    return this.#read(Fx.status);
  }

  /** The format to which precision control has the basic operations round. */
  get precision(): Format {
    return { ...EXTENDED, precision: PRECISIONS[this.control >> Control.precisionShift & 3] };
  }

  /** The instruction has read an empty register, or would push onto a full stack. */
  get stackFaulted(): boolean {
    return this.#stackFault !== 0;
  }

  physical(i: number): number {
    return this.#read(Fx.top) + i & 7;
  }

  address(i: number): number {
    return Fx.x87Registers + this.physical(i) * REGISTER_STRIDE;
  }

  isEmpty(i: number): boolean {
    return !(this.#read(Fx.tags) >> this.physical(i) & 1);
  }

  /** What is in ST(i), even if it is empty. */
  contents(i: number): bigint {
    return readBits(this.state, this.address(i), EXTENDED.bytes);
  }

  /** ST(i), for an instruction that moves it without looking at it. */
  bits(i: number): bigint {
    return this.#underflows(i) ? encode(EXTENDED, INDEFINITE) : this.contents(i);
  }

  value(i: number): Float {
    return this.#underflows(i) ? EMPTY : decode(EXTENDED, this.contents(i));
  }

  /** Whether a push would overflow the stack. Ask after reading the operands. */
  overflows(): boolean {
    return !this.isEmpty(-1) && this.#faultStack(Status.stackFault | Status.C1);
  }

  rounded(value: Float, format: Format = EXTENDED): bigint {
    return encode(EXTENDED, round(this.context, format, value));
  }

  readOperand(bytes: number): bigint {
    return readBits(this.state, this.operand, bytes);
  }

  /**
   * Records the exceptions and C1, and says whether the instruction should go on to write its
   * results. It should not if one of the `stopping` exceptions was raised unmasked.
   */
  proceeds(stopping: number = OPERAND_EXCEPTIONS): boolean {
    const { context } = this;
    const stopped = (context.unmasked & stopping) !== 0;
    const flags = stopped ? context.raised & stopping & context.reported : context.raised;
    const c1 = context.roundedUp && !stopped ? Status.C1 : 0;
    this.setStatus(Status.C1, flags | this.#stackFault | c1);
    return !stopped;
  }

  setStatus(cleared: number, set: number): void {
    this.#write(Fx.status, this.status & ~cleared | set);
  }

  set(i: number, bits: bigint): void {
    writeBits(this.state, this.address(i), EXTENDED.bytes, bits);
    this.#write(Fx.tags, this.#read(Fx.tags) | 1 << this.physical(i));
  }

  push(bits: bigint): void {
    this.#write(Fx.top, this.physical(-1));
    this.set(0, bits);
  }

  pop(count: number): void {
    for (; count > 0; count--) {
      this.#write(Fx.tags, this.#read(Fx.tags) & ~(1 << this.physical(0)));
      this.#write(Fx.top, this.physical(1));
    }
  }

  #read(address: number): number {
    return this.state.getUint32(address, true);
  }

  #write(address: number, word: number): void {
    this.state.setUint32(address, word, true);
  }

  #underflows(i: number): boolean {
    return this.isEmpty(i) && this.#faultStack(Status.stackFault);
  }

  #faultStack(status: number): true {
    // It comes before any exception that the operands may have raised.
    this.context.raised = Exception.invalid;
    this.#stackFault ||= status;
    return true;
  }
}
