// Opcode 0F AE: saving and restoring the floating-point state, MXCSR, and the fences.

import { requireSse, requireX87 } from "../float/guards.ts";
import { Fx, Mxcsr, OPCODE_BITS, REGISTER_STRIDE } from "../float/layout.ts";
import type { Core } from "../core.ts";
import { READ_BUFFER } from "../layout.ts";
import { op, type Opcode } from "../opcode.ts";
import { type FunctionBuilder, peek } from "../wasm/function.ts";
import { subroutine } from "../wasm/routine.ts";
import { type I32, i32 } from "../wasm/value.ts";
import { VECTOR_BYTES } from "../wasm/vector.ts";
import { Vector } from "../x86.ts";
import { setControlWord, setStatusWord, statusWord, transferStack } from "../x87/control.ts";

export const IMAGE_BYTES = 512;

/** Where each part of the state lies in an image. */
const Image = {
  control: 0,
  status: 2,
  tags: 4,
  opcode: 6,
  codeOffset: 8,
  codeSelector: 12,
  dataOffset: 16,
  dataSelector: 20,
  mxcsr: 24,
  mxcsrMask: 28,
  x87Registers: 32,
  xmmRegisters: 160,
} as const;

const WORDS = ["codeOffset", "dataOffset", "mxcsr"] as const;
/** Each is followed by two reserved bytes. */
const SELECTORS = ["codeSelector", "dataSelector"] as const;

function copyXmmRegisters(f: FunctionBuilder, to: I32, from: I32): void {
  for (let at = 0; at < Fx.end - Fx.xmmRegisters; at += VECTOR_BYTES) {
    f.store("v128", to, peek("v128", from, at), at);
  }
}

const save = subroutine("fxsave", ["i32"], undefined, (f, image) => {
  f.store("u16", image, statusWord(), Image.status);
  for (const part of ["control", "tags", "opcode"] as const) {
    f.store("u16", image, peek("i32", Fx[part]), Image[part]);
  }
  for (const part of [...WORDS, ...SELECTORS]) {
    f.store("i32", image, peek("i32", Fx[part]), Image[part]);
  }
  f.store("i32", image, Mxcsr.writable, Image.mxcsrMask);
  transferStack(f, "save", image.add(Image.x87Registers), REGISTER_STRIDE);
  copyXmmRegisters(f, image.add(Image.xmmRegisters), i32(Fx.xmmRegisters));
});

const restore = subroutine("fxrstor", ["i32"], undefined, (f, image) => {
  setControlWord(f, peek("u16", image, Image.control));
  setStatusWord(f, f.load("u16", image, Image.status));
  f.store("i32", Fx.tags, peek("u8", image, Image.tags));
  f.store("i32", Fx.opcode, peek("u16", image, Image.opcode).and(OPCODE_BITS));
  for (const part of SELECTORS) f.store("i32", Fx[part], peek("u16", image, Image[part]));
  for (const part of WORDS) f.store("i32", Fx[part], peek("i32", image, Image[part]));
  transferStack(f, "restore", image.add(Image.x87Registers), REGISTER_STRIDE);
  copyXmmRegisters(f, i32(Fx.xmmRegisters), image.add(Image.xmmRegisters));
});

/** What `fxsave` would write now. Between instructions, the read buffer is free to hold it. */
export function readImage({ state, linker }: Core): Uint8Array {
  state.bytes.fill(0, READ_BUFFER, READ_BUFFER + IMAGE_BYTES);
  linker.link(save)(READ_BUFFER);
  return state.bytes.slice(READ_BUFFER, READ_BUFFER + IMAGE_BYTES);
}

export function writeImage({ state, linker }: Core, image: Uint8Array): void {
  if (image.length !== IMAGE_BYTES) {
    throw new RangeError(`an fxsave image has ${IMAGE_BYTES} bytes, not ${image.length}`);
  }
  state.bytes.set(image, READ_BUFFER);
  linker.link(restore)(READ_BUFFER);
  state.set(Fx.mxcsr, state.get(Fx.mxcsr) & Mxcsr.writable);
}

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
    m.faultIf(peek("i32", pointer, Image.mxcsr).and(~Mxcsr.writable), Vector.GP);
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
