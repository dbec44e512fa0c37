/**
 * The six status flags, computed only when they are read.
 *
 * Most instructions set all six, and just note what they did: a kind and its operands. The few
 * that set only some leave that note alone and lay their own over it: `inc` and `dec` a step,
 * rotates and bit tests a carry or an overflow. So no instruction needs the flags that it keeps.
 * While compiling, notes stay in locals and are stored only when control might leave.
 */

import { State } from "./layout.ts";
import { type FunctionBuilder, peek } from "./wasm/function.ts";
import { subroutine } from "./wasm/routine.ts";
import { type I32, i32, type Value } from "./wasm/value.ts";
import { bitIndex, Flag, type Size, STATUS_FLAGS } from "./x86.ts";

export type StatusFlag = "CF" | "PF" | "AF" | "ZF" | "SF" | "OF";
const STATUS_NAMES: readonly StatusFlag[] = ["CF", "PF", "AF", "ZF", "SF", "OF"];

/** Its operands are zero-extended from `size`. */
interface Note {
  readonly kind: Kind;
  readonly size: Size;
  readonly left: I32;
  readonly right: I32;
  readonly result: I32;
  /** For `given`, the flags that `right` packs, so that reading one need not unpack it. */
  readonly given?: GivenFlags;
}

/** Each is 0 or 1. */
interface GivenFlags {
  readonly CF: I32;
  readonly OF: I32;
  readonly AF?: I32;
}

/**
 * `explicit` has the flags themselves on the left. `add` and `sub` have their operands. The rest
 * have their result on the left, and `given` has CF, OF and AF on the right.
 */
const KINDS = ["explicit", "add", "sub", "logic", "given", "inc", "dec"] as const;
type Kind = (typeof KINDS)[number];
const SIZES: readonly Size[] = [1, 2, 4];

/** The bytes of `State.flagKinds`. An overlay that is absent is zero, and so is `explicit`. */
const Byte = { base: 0, step: 1, carry: 2, overflow: 3 } as const;
const OVERLAY_PRESENT = 2;
const ZERO = i32(0);

function kindCode({ kind, size }: Pick<Note, "kind" | "size">): number {
  return kind === "explicit" ? 0 : KINDS.indexOf(kind) * SIZES.length + SIZES.indexOf(size);
}

function signOf(value: I32, size: Size): I32 {
  return size === 4 ? value.shr(31) : value.bit(8 * size - 1);
}

function evaluate({ kind, size, left, right, result, given }: Note, flag: StatusFlag): I32 {
  if (kind === "explicit") return left.bit(bitIndex(Flag[flag]));
  if (flag === "ZF") return result.isZero();
  if (flag === "SF") return signOf(result, size);
  if (flag === "PF") return result.truncate(1).countOnes().and(1).isZero();
  switch (kind) {
    case "logic":
      return ZERO;
    case "given":
      return given ? given[flag] ?? ZERO : right.bit(bitIndex(Flag[flag]));
    case "inc":
    case "dec": {
      const borrow = kind === "dec" ? 1 : 0;
      if (flag === "AF") return result.add(borrow).and(0xf).isZero();
      return result.eq(2 ** (8 * size - 1) - borrow);
    }
    default:
      if (flag === "AF") return left.xor(right).xor(result).bit(4);
      if (flag === "CF") return kind === "add" ? result.lt(left) : left.lt(right);
      return signOf(left.xor(result).and(right.xor(kind === "add" ? result : left)), size);
  }
}

function pack(names: readonly StatusFlag[], read: (flag: StatusFlag) => I32): I32 {
  return names.reduce((bits, flag) => bits.or(read(flag).shl(bitIndex(Flag[flag]))), ZERO);
}

function storedNote(f: FunctionBuilder, kind: Kind, size: Size, left: I32): Note {
  const right = peek("i32", State.flagRight);
  const full = kind === "add" ? left.add(right) : kind === "sub" ? left.sub(right) : left;
  return { kind, size, left, right, result: f.let(full.truncate(size)) };
}

/** Works out the status flags from the notes in memory. */
export const storedFlags = subroutine("flags", [], "i32", (f) => {
  const bits = f.variable(ZERO);
  const apply = (byte: number, left: I32, kinds: readonly Kind[], kept: number): void => {
    const names = STATUS_NAMES.filter((flag) => !(Flag[flag] & kept));
    const cases = Array.from({ length: KINDS.length * SIZES.length }, () => () => {});
    for (const kind of kinds) {
      for (const size of SIZES) {
        cases[kindCode({ kind, size })] = () => {
          const note = storedNote(f, kind, size, left);
          bits.set(pack(names, (flag) => evaluate(note, flag)).or(bits.value.and(kept)));
        };
      }
    }
    f.switch(peek("u8", State.flagKinds + byte), cases);
  };
  apply(Byte.base, f.load("i32", State.flagLeft), ["explicit", "add", "sub", "logic", "given"], 0);
  f.if(peek("i32", State.flagKinds).shr(8), () => {
    apply(Byte.step, f.load("i32", State.flagStep), ["inc", "dec"], Flag.CF);
    for (const [byte, flag] of [[Byte.carry, Flag.CF], [Byte.overflow, Flag.OF]]) {
      const overlay = f.load("u8", State.flagKinds + byte);
      f.if(overlay, () => bits.set(bits.value.and(~flag).or(overlay.and(1).mul(flag))));
    }
  });
  return bits.value;
});

/** What is known of the flags at one point in the code. What is absent is only in memory. */
export interface KnownFlags {
  readonly base?: Note;
  readonly step?: Note;
  readonly carry?: I32;
  readonly overflow?: I32;
  /** How much of it memory lacks. */
  readonly unsaved?: "overlays" | "all";
  /** In place of all the above, when only running the code will tell which of two states holds. */
  readonly either?: { readonly condition: I32; readonly yes: KnownFlags; readonly no: KnownFlags };
}

/** What two paths that have both been saved agree on. */
export function commonFlags(a: KnownFlags, b: KnownFlags): KnownFlags {
  const same = a.base === b.base && a.step === b.step && a.carry === b.carry &&
    a.overflow === b.overflow;
  return same ? a : {};
}

function valuesOf({ base, step, carry, overflow, either }: KnownFlags): (Value | undefined)[] {
  if (either) return [either.condition, ...valuesOf(either.yes), ...valuesOf(either.no)];
  return [base?.left, base?.right, base?.result, step?.result, carry, overflow];
}

/** The eight conditions of `jcc`, `setcc` and `cmovcc`. Each odd code is the one before, negated. */
const CONDITIONS: readonly ((flags: Flags) => I32)[] = [
  (flags) => flags.get("OF"),
  (flags) => flags.get("CF"),
  (flags) => flags.get("ZF"),
  (flags) => flags.get("CF").or(flags.get("ZF")),
  (flags) => flags.get("SF"),
  (flags) => flags.get("PF"),
  (flags) => flags.get("SF").xor(flags.get("OF")),
  (flags) => flags.get("SF").xor(flags.get("OF")).or(flags.get("ZF")),
];

/** After a subtraction, most of the conditions are one comparison of its operands. */
const COMPARISONS: Partial<Record<number, (left: I32, right: I32, size: Size) => I32>> = {
  2: (left, right) => left.eq(right),
  3: (left, right) => left.le(right),
  6: (left, right, size) => left.signExtend(size).ltS(right.signExtend(size)),
  7: (left, right, size) => left.signExtend(size).leS(right.signExtend(size)),
};

/** What most branches follow: `cmp` and `test`. */
const USUAL_NOTES = [["sub", 4], ["logic", 4], ["logic", 1], ["sub", 1]] as const;

export const CONDITION_NAMES = "o no b ae e ne be a s ns p np l ge le g".split(" ");

/** Reads and sets the status flags in generated code. Operands must be zero-extended. */
export class Flags {
  known: KnownFlags = {};
  readonly #f: FunctionBuilder;

  constructor(f: FunctionBuilder) {
    this.#f = f;
  }

  /** One flag, as 0 or 1. */
  get(flag: StatusFlag): I32 {
    this.#settle();
    const { step, carry, overflow } = this.known;
    if (flag === "CF" && carry) return carry;
    if (flag === "OF" && overflow) return overflow;
    return evaluate(step && flag !== "CF" ? step : this.#base(), flag);
  }

  /** All six, in their places in EFLAGS. */
  all(): I32 {
    return pack(STATUS_NAMES, (flag) => this.get(flag));
  }

  /** Whether the condition with this four-bit code holds, as 0 or 1. */
  condition(code: number): I32 {
    if (this.live.every((value) => !value)) return this.#storedCondition(code);
    return this.#condition(code);
  }

  #condition(code: number): I32 {
    const { base, step, carry, overflow } = this.known;
    const compare = COMPARISONS[code >> 1];
    const holds = base?.kind === "sub" && compare && !step && !carry && !overflow
      ? compare(base.left, base.right, base.size)
      : CONDITIONS[code >> 1](this);
    return code & 1 ? holds.isZero() : holds;
  }

  /** Sets the flags of an addition, and gives the sum. */
  add(left: I32, right: I32, size: Size): I32 {
    return this.#note("add", size, left, right, left.add(right).truncate(size));
  }

  /** Sets the flags of a subtraction, and gives the difference. */
  sub(left: I32, right: I32, size: Size): I32 {
    return this.#note("sub", size, left, right, left.sub(right).truncate(size));
  }

  /** Sets ZF, SF and PF from a result, clears the others, and gives the result back. */
  logic(result: I32, size: Size): I32 {
    const held = this.#f.let(result);
    return this.#note("logic", size, held, ZERO, held);
  }

  /** Sets ZF, SF and PF from a result, and the others as given. */
  given(result: I32, size: Size, given: GivenFlags): void {
    const right = pack(["CF", "OF", "AF"], (flag) => given[flag as keyof GivenFlags] ?? ZERO);
    const base: Note = { kind: "given", size, left: result, right, result, given };
    this.known = { base, unsaved: "all" };
  }

  /** Sets all six from their places in EFLAGS. */
  assign(bits: I32): void {
    this.#note("explicit", 4, this.#f.let(bits.and(STATUS_FLAGS)), ZERO, ZERO);
  }

  /** Sets ZF to 0 or 1, and nothing else. */
  setZero(zero: I32): void {
    this.assign(this.all().and(~Flag.ZF).or(zero.mul(Flag.ZF)));
  }

  /** Sets the flags of `inc` or `dec`, which leave CF alone. */
  step(kind: "inc" | "dec", result: I32, size: Size): void {
    this.#overlay({ step: { kind, size, left: result, right: ZERO, result }, overflow: undefined });
  }

  /** Sets CF, and OF if it is given, and nothing else. */
  setCarry(carry: I32, overflow?: I32): void {
    this.#overlay(overflow ? { carry, overflow } : { carry });
  }

  /** Lets `set` change the flags only if `condition` is not zero, as a shift's count does. */
  onlyIf(condition: I32, set: () => void): void {
    if (condition.constant !== undefined) return this.#f.if(condition, set);
    this.#settle();
    const no = this.known;
    set();
    this.known = { either: { condition, yes: this.known, no } };
  }

  /** Brings memory up to date. */
  save(): void {
    this.store();
    if (this.known.either) this.known = {};
    else if (this.known.unsaved) this.known = { ...this.known, unsaved: undefined };
  }

  /** Brings memory up to date, on a path that leaves for good. */
  store({ base, step, carry, overflow, unsaved, either }: KnownFlags = this.known): void {
    const f = this.#f;
    if (either) f.if(either.condition, () => this.store(either.yes), () => this.store(either.no));
    if (!unsaved) return;
    if (step) f.store("i32", State.flagStep, step.result);
    const stepByte = i32(step ? kindCode(step) : 0);
    const carryByte = carry?.or(OVERLAY_PRESENT) ?? ZERO;
    const overflowByte = overflow?.or(OVERLAY_PRESENT) ?? ZERO;
    if (base && unsaved === "all") {
      const kinds = [stepByte, carryByte, overflowByte]
        .reduce((word, byte, at) => word.or(byte.shl(8 * (Byte.step + at))), i32(kindCode(base)));
      f.store("i32", State.flagKinds, kinds);
      f.store("i32", State.flagLeft, base.left);
      if (base.kind !== "logic" && base.kind !== "explicit") {
        f.store("i32", State.flagRight, base.right);
      }
      return;
    }
    if (step) f.store("u8", State.flagKinds + Byte.step, stepByte);
    if (carry) f.store("u8", State.flagKinds + Byte.carry, carryByte);
    if (step || overflow) f.store("u8", State.flagKinds + Byte.overflow, overflowByte);
  }

  /** The values that the known flags depend on. */
  get live(): (Value | undefined)[] {
    return valuesOf(this.known);
  }

  /** Spares the usual cases the working out of all six flags. */
  #storedCondition(code: number): I32 {
    const f = this.#f;
    const holds = f.variable(ZERO);
    const [kinds, left] = [f.load("i32", State.flagKinds), f.load("i32", State.flagLeft)];
    f.block((done) => {
      for (const [kind, size] of USUAL_NOTES) {
        f.if(kinds.eq(kindCode({ kind, size })), () => {
          this.known = { base: storedNote(f, kind, size, left) };
          holds.set(this.#condition(code));
          f.branch(done);
        });
      }
      this.known = {};
      holds.set(this.#condition(code));
    });
    this.known = {};
    return holds.value;
  }

  #settle(): void {
    if (this.known.either) this.save();
  }

  #base(): Note {
    if (this.known.base) return this.known.base;
    const left = this.#f.call(storedFlags);
    const base: Note = { kind: "explicit", size: 4, left, right: ZERO, result: ZERO };
    this.known = { ...this.known, base };
    return base;
  }

  #note(kind: Kind, size: Size, left: I32, right: I32, result: I32): I32 {
    this.known = { base: { kind, size, left, right, result }, unsaved: "all" };
    return result;
  }

  #overlay(overlay: KnownFlags): void {
    this.#settle();
    this.known = { ...this.known, ...overlay, unsaved: this.known.unsaved ?? "overlays" };
  }
}
