/** The registers as gdb numbers them, and the target description that tells it so. */

import type { Registers, Vm } from "../../mod.ts";
import { EFLAGS } from "../x86.ts";

export interface Register {
  readonly name: string;
  readonly size: number;
  readonly type: string;
  read(vm: Vm): Uint8Array;
  write(vm: Vm, bytes: Uint8Array): void;
}

type NumericRegister = Exclude<keyof Registers, "gdtr" | "idtr" | "cpl">;

/** Offsets in an fxsave image. */
const IMAGE = { status: 2, tags: 4, mxcsr: 24, stack: 32, xmm: 160 };
const STRIDE = 16;
const X87_SIZE = 10;
const TOP_SHIFT = 11;
const Tag = { valid: 0, zero: 1, special: 2, empty: 3 };
const EXPONENT_MASK = 0x7fff;
const EIGHT = [0, 1, 2, 3, 4, 5, 6, 7];

const view = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset);
const word = (value: number): Uint8Array => new Uint8Array(Uint32Array.of(value).buffer);

function plain(name: NumericRegister, type = "int32"): Register {
  return {
    name,
    size: 4,
    type,
    read: (vm) => word(vm.regs[name]),
    write: (vm, bytes) => void (vm.regs[name] = view(bytes).getUint32(0, true)),
  };
}

/** gdb's registers are at least a word long, though the image may keep less. */
function inImage(name: string, offset: number, length: number, type = "int"): Register {
  const size = Math.max(length, 4);
  return {
    name,
    size,
    type,
    read(vm: Vm): Uint8Array {
      const bytes = new Uint8Array(size);
      bytes.set(vm.cpu.floatState().subarray(offset, offset + length));
      return bytes;
    },
    write(vm: Vm, bytes: Uint8Array): void {
      const image = vm.cpu.floatState();
      image.set(bytes.subarray(0, length), offset);
      vm.cpu.setFloatState(image);
    },
  };
}

/** The image has one bit for each x87 register, and gdb wants the two of the full tag word. */
const tagWord: Register = {
  name: "ftag",
  size: 4,
  type: "int",
  read(vm: Vm): Uint8Array {
    const image = vm.cpu.floatState();
    const top = view(image).getUint16(IMAGE.status, true) >> TOP_SHIFT;
    const tag = (index: number): number =>
      image[IMAGE.tags] >> index & 1
        ? classify(image.subarray(IMAGE.stack + (index - top & 7) * STRIDE))
        : Tag.empty;
    return word(EIGHT.reduce((tags, index) => tags | tag(index) << 2 * index, 0));
  },
  write(vm: Vm, bytes: Uint8Array): void {
    const tags = view(bytes).getUint16(0, true);
    const image = vm.cpu.floatState();
    image[IMAGE.tags] = EIGHT.filter((index) => (tags >> 2 * index & 3) !== Tag.empty)
      .reduce((used, index) => used | 1 << index, 0);
    vm.cpu.setFloatState(image);
  },
};

function classify(value: Uint8Array): number {
  const exponent = view(value).getUint16(8, true) & EXPONENT_MASK;
  const significand = view(value).getBigUint64(0, true);
  if (exponent === 0) return significand === 0n ? Tag.zero : Tag.special;
  return exponent !== EXPONENT_MASK && significand >> 63n ? Tag.valid : Tag.special;
}

const VECTORS = {
  v4_float: ["ieee_single", 4],
  v2_double: ["ieee_double", 2],
  v16_int8: ["int8", 16],
  v8_int16: ["int16", 8],
  v4_int32: ["int32", 4],
  v2_int64: ["int64", 2],
};

const FEATURES: readonly { name: string; types: string[]; registers: Register[] }[] = [{
  name: "org.gnu.gdb.i386.core",
  types: [
    '<flags id="eflags" size="4">',
    ...Object.entries(EFLAGS).map(([name, bit]) =>
      `<field name="${name}" start="${bit}" end="${bit}"/>`
    ),
    "</flags>",
  ],
  registers: [
    ...(["eax", "ecx", "edx", "ebx"] as const).map((name) => plain(name)),
    plain("esp", "data_ptr"),
    plain("ebp", "data_ptr"),
    plain("esi"),
    plain("edi"),
    plain("eip", "code_ptr"),
    plain("eflags", "eflags"),
    ...(["cs", "ss", "ds", "es", "fs", "gs"] as const).map((name) => plain(name)),
    ...EIGHT.map((index) =>
      inImage(`st${index}`, IMAGE.stack + index * STRIDE, X87_SIZE, "i387_ext")
    ),
    inImage("fctrl", 0, 2),
    inImage("fstat", IMAGE.status, 2),
    tagWord,
    inImage("fiseg", 12, 2),
    inImage("fioff", 8, 4),
    inImage("foseg", 20, 2),
    inImage("fooff", 16, 4),
    inImage("fop", 6, 2),
  ],
}, {
  name: "org.gnu.gdb.i386.sse",
  types: [
    ...Object.entries(VECTORS).map(([id, [type, count]]) =>
      `<vector id="${id}" type="${type}" count="${count}"/>`
    ),
    '<union id="vec128">',
    ...Object.keys(VECTORS).map((id) => `<field name="${id}" type="${id}"/>`),
    '<field name="uint128" type="uint128"/></union>',
  ],
  registers: [
    ...EIGHT.map((index) => inImage(`xmm${index}`, IMAGE.xmm + index * STRIDE, STRIDE, "vec128")),
    inImage("mxcsr", IMAGE.mxcsr, 4),
  ],
}, {
  name: "org.ringside.i386.system",
  types: [],
  registers: (["cr0", "cr2", "cr3", "cr4", "efer", "ldtr", "tr"] as const)
    .map((name) => plain(name, "uint32")),
}];

export const REGISTERS: readonly Register[] = FEATURES.flatMap(({ registers }) => registers);

export const TARGET_DESCRIPTION: string = [
  '<?xml version="1.0"?><!DOCTYPE target SYSTEM "gdb-target.dtd">',
  "<target><architecture>i386</architecture><osabi>none</osabi>",
  ...FEATURES.flatMap(({ name, types, registers }) => [
    `<feature name="${name}">`,
    ...types,
    ...registers.map(({ name, size, type }) =>
      `<reg name="${name}" bitsize="${8 * size}" type="${type}"/>`
    ),
    "</feature>",
  ]),
  "</target>",
].join("\n");
