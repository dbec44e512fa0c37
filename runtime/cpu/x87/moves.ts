// Instructions that load, store and rearrange the stack.

import { convert } from "../float/arithmetic.ts";
import { writeBits } from "../float/bits.ts";
import { ALL_EXCEPTIONS, Context, Exception, Rounding } from "../float/context.ts";
import { awaitX87 } from "../float/guards.ts";
import { round } from "../float/round.ts";
import { LN_2, LOG10_2, LOG2_10, LOG2_E, PI } from "../float/series.ts";
import { encode, EXTENDED, type Float, fromInteger, INDEFINITE, ONE } from "../float/value.ts";
import { op, type Opcode } from "../opcode.ts";
import { intCell } from "../wasm/function.ts";
import { i32, type I64, i64, select } from "../wasm/value.ts";
import type { Fpu } from "./fpu.ts";
import {
  INTEGER_16,
  INTEGER_32,
  INTEGER_64,
  type MemoryFormat,
  packDecimal,
  readDecimal,
  REAL_32,
  REAL_64,
} from "./operands.ts";
import { loadParts, type Parts, type QuickFpu, storeParts } from "./quick-fpu.ts";
import { roundingMode } from "./quick-round.ts";
import { type Behavior, recordInstruction, routine, x87 } from "./routine.ts";

function push(exact: (fpu: Fpu) => bigint, quick?: (q: QuickFpu) => Parts): Behavior {
  return {
    exact(fpu) {
      const loaded = exact(fpu);
      const bits = fpu.overflows() ? encode(EXTENDED, INDEFINITE) : loaded;
      // A denormal is loaded even when that exception is unmasked.
      if (fpu.proceeds(Exception.invalid)) fpu.push(bits);
    },
    quick: quick && ((q) => {
      q.push(quick(q));
      q.clearC1();
    }),
  };
}

function load({ bytes, read, readQuickly }: MemoryFormat): Behavior {
  const exact = (fpu: Fpu): bigint => encode(EXTENDED, convert(fpu.context, read(fpu)));
  return { bytes, ...push(exact, (q) => readQuickly(q, true)) };
}

const loadExtended: Behavior = {
  bytes: EXTENDED.bytes,
  ...push((fpu) => fpu.readOperand(EXTENDED.bytes), (q) => loadParts(q.f, q.operand)),
};

const loadDecimal: Behavior = {
  bytes: EXTENDED.bytes,
  ...push((fpu) => encode(EXTENDED, readDecimal(fpu))),
};

/** A constant follows the rounding mode, but is never called inexact. None is negative. */
function loadConstant(value: Float): Behavior {
  const bits = (rounding: number): bigint =>
    encode(EXTENDED, round(new Context("x87", rounding, ALL_EXCEPTIONS), EXTENDED, value));
  return push((fpu) => bits(fpu.context.rounding), (q) => {
    const when = (mode: number, otherwise: I64): I64 =>
      select(roundingMode(q).eq(mode), i64(bits(mode)), otherwise);
    const truncated = bits(Rounding.down);
    const significand = when(Rounding.nearest, when(Rounding.up, i64(truncated)));
    return { negative: i32(0), exponent: i32(Number(truncated >> 64n)), significand };
  });
}

function storing(
  bytes: number,
  pops: number,
  pack: (fpu: Fpu) => bigint,
  write?: (q: QuickFpu) => void,
): Behavior {
  return {
    bytes,
    stores: true,
    exact(fpu) {
      const bits = pack(fpu);
      // Memory has no room for the wrapped exponent of an unmasked overflow or underflow.
      if (!fpu.proceeds(ALL_EXCEPTIONS & ~Exception.inexact)) return 0;
      writeBits(fpu.state, fpu.operand, bytes, bits);
      fpu.pop(pops);
      return 1;
    },
    quick: write && ((q) => {
      write(q);
      q.pop(pops);
      return i32(1);
    }),
  };
}

function store({ bytes, pack, packQuickly }: MemoryFormat, pops: number): Behavior {
  return storing(bytes, pops, pack, (q) => {
    const bits = packQuickly(q);
    if (bytes === 8) q.f.store("i64", q.operand, bits);
    else q.f.store(intCell(bytes), q.operand, bits.low());
  });
}

const storeExtended = storing(EXTENDED.bytes, 1, (fpu) => fpu.bits(0), (q) => {
  storeParts(q.f, q.operand, q.bits(0));
  q.clearC1();
});

function storeRegister(pops: number): Behavior {
  return {
    exact(fpu) {
      const bits = fpu.bits(0);
      if (!fpu.proceeds()) return;
      fpu.set(fpu.operand, bits);
      fpu.pop(pops);
    },
    quick(q) {
      q.set(q.operand, q.bits(0));
      q.pop(pops);
      q.clearC1();
    },
  };
}

/** An undocumented `fstp`, which pops an empty ST(0) without complaint. */
const storeIfInUse: Behavior = {
  ...storeRegister(1),
  exact(fpu) {
    if (!fpu.isEmpty(0)) fpu.set(fpu.operand, fpu.bits(0));
    if (fpu.proceeds()) fpu.pop(1);
  },
};

const exchange: Behavior = {
  exact(fpu) {
    const [top, other] = [fpu.bits(0), fpu.bits(fpu.operand)];
    if (!fpu.proceeds()) return;
    fpu.set(0, other);
    fpu.set(fpu.operand, top);
  },
  quick(q) {
    const [top, other] = [q.bits(0), q.bits(q.operand)];
    q.replace(0, other);
    q.replace(q.operand, top);
    q.clearC1();
  },
};

/** Both registers must be in use, whether or not the move is made. */
function conditionalMove(moves: boolean): Behavior {
  return {
    exact(fpu) {
      const [top, other] = [fpu.bits(0), fpu.bits(fpu.operand)];
      if (!fpu.stackFaulted) fpu.set(0, moves ? other : top);
      else if (fpu.proceeds()) fpu.set(0, encode(EXTENDED, INDEFINITE));
    },
    quick(q) {
      const [top, other] = [q.bits(0), q.bits(q.operand)];
      q.replace(0, moves ? other : top);
    },
  };
}

const move = routine("fcmov, moving", conditionalMove(true));
const stay = routine("fcmov, staying", conditionalMove(false));

/** `condition` is the code that `jcc` would have. */
function fcmov(encoding: string, name: string, condition: number): Opcode {
  return op(encoding, name, (m) => {
    awaitX87(m);
    recordInstruction(m, encoding);
    m.f.if(m.flags.condition(condition), () => m.f.call(move, m.rmIndex), () => {
      m.f.call(stay, m.rmIndex);
    });
  });
}

function rearrange(change: (q: QuickFpu) => void): Behavior {
  return {
    quick(q) {
      change(q);
      q.clearC1();
    },
  };
}

export const moveOpcodes: Opcode[] = [
  x87("D9 /0:m", "fld", load(REAL_32)),
  x87("DD /0:m", "fld", load(REAL_64)),
  x87("DB /5:m", "fld", loadExtended),
  x87("D9 C0+i", "fld", push((fpu) => fpu.bits(fpu.operand), (q) => q.bits(q.operand))),
  x87("DF /0:m", "fild", load(INTEGER_16)),
  x87("DB /0:m", "fild", load(INTEGER_32)),
  x87("DF /5:m", "fild", load(INTEGER_64)),
  x87("DF /4:m", "fbld", loadDecimal),

  x87("D9 E8", "fld1", loadConstant(ONE)),
  x87("D9 E9", "fldl2t", loadConstant(LOG2_10)),
  x87("D9 EA", "fldl2e", loadConstant(LOG2_E)),
  x87("D9 EB", "fldpi", loadConstant(PI)),
  x87("D9 EC", "fldlg2", loadConstant(LOG10_2)),
  x87("D9 ED", "fldln2", loadConstant(LN_2)),
  x87("D9 EE", "fldz", loadConstant(fromInteger(0n))),

  x87("D9 /2:m", "fst", store(REAL_32, 0)),
  x87("DD /2:m", "fst", store(REAL_64, 0)),
  x87("DD D0+i", "fst", storeRegister(0)),
  x87("D9 /3:m", "fstp", store(REAL_32, 1)),
  x87("DD /3:m", "fstp", store(REAL_64, 1)),
  x87("DB /7:m", "fstp", storeExtended),
  x87("DF /2:m", "fist", store(INTEGER_16, 0)),
  x87("DB /2:m", "fist", store(INTEGER_32, 0)),
  x87("DF /3:m", "fistp", store(INTEGER_16, 1)),
  x87("DB /3:m", "fistp", store(INTEGER_32, 1)),
  x87("DF /7:m", "fistp", store(INTEGER_64, 1)),
  x87("DF /6:m", "fbstp", storing(EXTENDED.bytes, 1, packDecimal)),

  // Only the first encoding of each is documented, but processors take them all.
  ...["DD D8+i", "DF D0+i", "DF D8+i"].map((at) => x87(at, "fstp", storeRegister(1))),
  ...["D9 C8+i", "DD C8+i", "DF C8+i"].map((at) => x87(at, "fxch", exchange)),
  x87("D9 D8+i", "fstp", storeIfInUse),

  fcmov("DA C0+i", "fcmovb", 0x2),
  fcmov("DB C0+i", "fcmovnb", 0x3),
  fcmov("DA C8+i", "fcmove", 0x4),
  fcmov("DB C8+i", "fcmovne", 0x5),
  fcmov("DA D0+i", "fcmovbe", 0x6),
  fcmov("DB D0+i", "fcmovnbe", 0x7),
  fcmov("DA D8+i", "fcmovu", 0xa),
  fcmov("DB D8+i", "fcmovnu", 0xb),

  x87("D9 D0", "fnop", { quick() {} }),
  x87("D9 F6", "fdecstp", rearrange((q) => q.rotate(-1))),
  x87("D9 F7", "fincstp", rearrange((q) => q.rotate(1))),
  x87("DD C0+i", "ffree", rearrange((q) => q.free(q.operand))),
  x87(
    "DF C0+i",
    "ffreep",
    rearrange((q) => {
      q.free(q.operand);
      q.pop(1);
    }),
  ),
];
