// Opcode 0F AE: saving and restoring the floating-point state, MXCSR, and the fences.

import { requireSse, requireX87 } from "../float/guards.ts";
import { Fx, Mxcsr, OPCODE_BITS, REGISTER_STRIDE } from "../float/layout.ts";
import { op, type Opcode } from "../opcode.ts";
import { peek } from "../wasm/function.ts";
import { subroutine } from "../wasm/routine.ts";
import { VECTOR_BYTES } from "../wasm/vector.ts";
import { Vector } from "../x86.ts";
import { setControlWord, setStatusWord, statusWord, transferStack } from "../x87/control.ts";

const IMAGE_BYTES = 512;

/** Where a part of the state lies in an image of it. */
function inImage(part: keyof typeof Fx): number {
  return Fx[part] - Fx.control;
}

const save = subroutine("fxsave", ["i32"], undefined, (f, image) => {
  for (const at of [Fx.control, Fx.dataOffset]) {
    f.store("v128", image, peek("v128", at), at - Fx.control);
  }
  f.store("u16", image, statusWord(), inImage("status"));
  f.store("u8", image, 0, inImage("top"));
  transferStack(f, "save", image.add(inImage("x87Registers")), REGISTER_STRIDE);
  for (let at: number = Fx.xmmRegisters; at < Fx.end; at += VECTOR_BYTES) {
    f.store("v128", image, peek("v128", at), at - Fx.control);
  }
});

const restore = subroutine("fxrstor", ["i32"], undefined, (f, image) => {
  setControlWord(f, peek("u16", image, inImage("control")));
  setStatusWord(f, f.load("u16", image, inImage("status")));
  f.store("u8", Fx.tags, peek("u8", image, inImage("tags")));
  f.store("u16", Fx.opcode, peek("u16", image, inImage("opcode")).and(OPCODE_BITS));
  for (const part of ["codeSelector", "dataSelector"] as const) {
    f.store("u16", Fx[part], peek("u16", image, inImage(part)));
  }
  for (const part of ["codeOffset", "dataOffset", "mxcsr"] as const) {
    f.store("i32", Fx[part], peek("i32", image, inImage(part)));
  }
  transferStack(f, "restore", image.add(inImage("x87Registers")), REGISTER_STRIDE);
  for (let at: number = Fx.xmmRegisters; at < Fx.end; at += VECTOR_BYTES) {
    f.store("v128", at, peek("v128", image, at - Fx.control));
  }
});

export const stateOpcodes: Opcode[] = [
  op("NP 0F AE /0:m", "fxsave", (m) => {
    requireX87(m);
    // The end of the image belongs to software, and must come through unchanged.
    const { pointer, commit } = m.reach("modify", IMAGE_BYTES, {}, VECTOR_BYTES);
    m.f.call(save, pointer);
    commit();
  }),
  op("NP 0F AE /1:m", "fxrstor", (m) => {
    requireX87(m);
    const { pointer } = m.reach("read", IMAGE_BYTES, {}, VECTOR_BYTES);
    m.faultIf(peek("i32", pointer, inImage("mxcsr")).and(~Mxcsr.writable), Vector.GP);
    m.f.call(restore, pointer);
  }),
  op("NP 0F AE /2:m", "ldmxcsr", (m) => {
    requireSse(m);
    const value = m.memory(4).get();
    m.faultIf(value.and(~Mxcsr.writable), Vector.GP);
    m.f.store("i32", Fx.mxcsr, value);
  }),
  op("NP 0F AE /3:m", "stmxcsr", (m) => {
    requireSse(m);
    m.memory(4).set(peek("i32", Fx.mxcsr));
  }),
  // With one CPU and no caches, there is nothing to order or flush. clflush still faults as a load.
  op("NP 0F AE /5:r", "lfence", () => {}),
  op("NP 0F AE /6:r", "mfence", () => {}),
  op("NP 0F AE /7:r", "sfence", () => {}),
  op("NP 0F AE /7:m", "clflush", (m) => void m.reach("read", 1)),
];
