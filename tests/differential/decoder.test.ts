import assert from "node:assert/strict";
import iced from "iced-x86";
import { decode, INVALID } from "../../runtime/cpu/decoder.ts";
import { NO_REGISTER } from "../../runtime/cpu/layout.ts";
import { memoryOperand } from "./user/disassembly.ts";
import { isInFeatureSet, MODRM_SAMPLES, opcodeSpace, Prefix } from "./user/forms.ts";
import { Random } from "./user/random.ts";

const { DecoderOptions, Mnemonic, OpKind } = iced;

/** As on a processor without tzcnt, lzcnt and wbnoinvd, which ignores their prefix. */
const OPTIONS = DecoderOptions.NoMPFX_0FBC | DecoderOptions.NoMPFX_0FBD | DecoderOptions.NoWbnoinvd;

/** iced's mnemonic, and what our table may call it instead. */
const SYNONYMS = [
  [/^(reservednop|pause|prefetch.*)$/, "nop"],
  [/^(ins|outs|movs|cmps|stos|lods|scas)[bwd]$/, "$1"],
  [/^(iret|pusha|popa|pushf|popf)$/, "$1d"],
  ["cbw", "cwde"],
  ["cwd", "cdq"],
  ["jcxz", "jecxz"],
  ["wait", "fwait"],
  ["fstpnce", "fstp"],
];

/** The hypercalls, and moves of a control register that may not exist. */
const CHECKED_WHEN_RUN = /^0F (01 (C1|D9)|2[02] .*)$/;

function expectedOf(bytes, bits, options = OPTIONS) {
  const decoder = new iced.Decoder(bits, bytes, options);
  const decoded = decoder.decode();
  const mnemonic = Mnemonic[decoded.mnemonic].toLowerCase();
  const hasMemory = [decoded.op0Kind, decoded.op1Kind].includes(OpKind.Memory) &&
    mnemonic !== "xlatb";
  const expected = isInFeatureSet(decoded) && {
    mnemonic,
    length: decoded.length,
    memory: hasMemory ? memoryOperand(decoded, OpKind.Memory)[0] : undefined,
  };
  const isLaterInstruction = !expected && !decoded.isInvalid && options === OPTIONS;
  decoded.free();
  decoder.free();
  // Some later instructions took their encodings from nops, which they still are to us.
  return isLaterInstruction
    ? expectedOf(bytes, bits, OPTIONS | DecoderOptions.ForceReservedNop)
    : expected;
}

function address({ segment, base, index, scale, displacement, addressBits }) {
  const offset = addressBits === 16 ? displacement & 0xffff : displacement >>> 0;
  return `${addressBits}-bit ${segment}:[${base} + ${index} * ${
    index === undefined ? 1 : scale
  } + ${offset}]`;
}

function ourAddress({ segment, base, index, scale, displacement, addressSize }) {
  const [first, second] = [base, index].map((it) => it === NO_REGISTER ? undefined : it);
  const addressBits = 8 * addressSize;
  return address({
    segment,
    base: first,
    index: second,
    scale: 1 << scale,
    displacement,
    addressBits,
  });
}

function disagreement(bytes, bits) {
  const expected = expectedOf(bytes, bits);
  const ours = decode(bytes, 0, bytes.length, { code16: bits === 16, segmented: false });
  const { name } = ours.opcode;
  if (CHECKED_WHEN_RUN.test(ours.opcode.encoding) && !expected) return;
  const refused = ours.opcode === INVALID || /^ud[012]$/.test(name);
  if (!expected || /^ud[012]$/.test(expected.mnemonic)) {
    return refused ? undefined : `${name} should be invalid`;
  }
  const { mnemonic, length, memory } = expected;
  if (name !== mnemonic && !SYNONYMS.some(([from, to]) => mnemonic.replace(from, to) === name)) {
    return `${name} should be ${mnemonic}`;
  }
  if (ours.length !== length) return `${name} has the wrong length`;
  if (ours.isMemory !== (memory !== undefined) || memory && address(memory) !== ourAddress(ours)) {
    return `${name} has the wrong address`;
  }
}

function sweep(bits, prefixSets, nextBytes) {
  const random = new Random("decoder");
  const found = new Map();
  const bytes = new Uint8Array(15);
  for (const prefixes of prefixSets) {
    for (const opcode of opcodeSpace()) {
      for (const next of nextBytes(random)) {
        for (let index = 0; index < bytes.length; index++) bytes[index] = random.uint32();
        bytes.set([...prefixes, ...opcode, next]);
        const problem = disagreement(bytes, bits);
        if (problem && !found.has(problem)) found.set(problem, `${problem}: ${bytes.toHex()}`);
      }
    }
  }
  assert(found.size === 0, [...found.values()].join("\n"));
}

const { operandSize, addressSize, lock, rep, repne, segments } = Prefix;
const EVERY_BYTE = Array.from({ length: 256 }, (_, byte) => byte);
const someBytes = (random) => Array.from({ length: 12 }, () => random.below(256));

Deno.test("the decoder agrees with iced-x86 on every opcode and ModRM byte", () => {
  sweep(32, [[]], () => EVERY_BYTE);
});

Deno.test("the decoder agrees with iced-x86 under each prefix that can select an opcode", () => {
  sweep(32, [[operandSize], [rep], [repne], [lock]], () => MODRM_SAMPLES);
});

Deno.test("the decoder agrees with iced-x86 on mixed prefixes, in 16-bit and 32-bit code", () => {
  const mixes = [
    ...[[], [operandSize], [addressSize], [addressSize, operandSize], [lock, addressSize]],
    ...[[operandSize, rep], [repne, operandSize], [rep, repne], [repne, rep]],
    ...segments.map((segment, index) => [segments.at(index - 1), segment]),
  ];
  for (const bits of [16, 32]) sweep(bits, mixes, someBytes);
});
