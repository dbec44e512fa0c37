/**
 * Where the host is no oracle: what the Intel manual leaves undefined, and what Intel and AMD do
 * differently. Each rule makes the two outcomes agree in one place, and says why.
 */

import { Condition, CONDITION_SHIFT, type Instruction } from "./disassembly.ts";
import { ESTIMATE, SHIFT, TRANSCENDENTAL } from "./forms.ts";
import { IN_PARTS, type Operands, type Subject } from "./inputs.ts";
import {
  CS,
  EAX,
  EBX,
  ECX,
  EDX,
  Flag,
  fromBytes,
  Fx,
  INEXACT,
  type Input,
  type Outcome,
  STATUS_FLAGS,
  TINY,
  Vector,
} from "./state.ts";
import { ARENA, PAGE, PAGES } from "./world.ts";

interface Pair {
  readonly host: Outcome;
  readonly ours: Outcome;
}

interface Trial extends Subject, Pair {
  readonly input: Input;
  readonly operands: Operands;
}

const PAGE_PRESENT = 1;

/** These describe the machine they run on. The system tests check our answers. */
const MACHINE_REGISTERS: Record<string, number[]> = {
  cpuid: [EAX, EBX, ECX, EDX],
  rdtsc: [EAX, EDX],
};

function excuseFx({ host, ours }: Pair, offset: number, length: number): void {
  ours.fx.set(host.fx.subarray(offset, offset + length), offset);
}

function excuseMemory({ host, ours }: Pair, start: number, length: number): void {
  for (let place = start; place < start + length; place++) {
    const value = host.memory.get(place);
    if (value === undefined) ours.memory.delete(place);
    else ours.memory.set(place, value);
  }
}

function excuseRegister({ host, ours }: Pair, register: number, mask = -1): void {
  ours.registers[register] =
    (ours.registers[register] & ~mask | host.registers[register] & mask) >>> 0;
}

/** `mask` holds EFLAGS bits and x87 condition codes, as in `Instruction`. */
export function excuseFlags({ host, ours }: Pair, mask: number): void {
  const eflags = mask & STATUS_FLAGS;
  ours.eflags = ours.eflags & ~eflags | host.eflags & eflags;
  const [high, conditions] = [Fx.status + 1, mask >> CONDITION_SHIFT + 8];
  ours.fx[high] = ours.fx[high] & ~conditions | host.fx[high] & conditions;
}

/** What holds for any code. */
export function excuseAlways(pair: Pair): void {
  // RF is set in the flags that a fault pushes, which is where Linux reads them from.
  pair.ours.eflags = pair.ours.eflags & ~Flag.RF | pair.host.eflags & Flag.RF;
  // Vendors record the last x87 opcode and pointers at different times, and Linux saves them in
  // the 64-bit format. MXCSR_MASK describes the processor.
  excuseFx(pair, Fx.opcode, Fx.mxcsr - Fx.opcode);
  excuseFx(pair, Fx.mxcsrMask, 4);
  // The contents of an empty x87 register are not defined.
  const top = pair.host.fx[Fx.status + 1] >> 3;
  for (let index = 0; index < 8; index++) {
    if (!(pair.host.fx[Fx.tags] >> (top + index & 7) & 1)) excuseFx(pair, Fx.st + 16 * index, 10);
  }
}

export function excuseInstruction(trial: Trial): void {
  const { host, input, instruction } = trial;
  const faulted = host.eip === input.eip && host.selectors[CS] === input.segments[CS].selector;
  if (faulted) excuseFault(trial);
  excuseAlways(trial);
  if (faulted) return;
  excuseFlags(trial, undefinedFlags(trial));
  excuseResults(trial);
  if (TRANSCENDENTAL.test(instruction.mnemonic)) excuseTranscendental(trial);
  if (ESTIMATE.test(instruction.mnemonic)) excuseEstimate(trial);
}

/** The count of a shift or rotation, unless it is in CL. */
export function constantCount(
  { form, immediate }: Instruction,
  bytes: Uint8Array,
): number | undefined {
  if (!form.endsWith("_CL")) return immediate.size ? bytes[immediate.offset] & 31 : 1;
}

function shiftCount({ instruction, code, input }: Trial): number {
  return constantCount(instruction, code.bytes) ?? input.registers[ECX] & 31;
}

/** The flags that a shift or rotation by `count`, which is not 0, leaves undefined. */
export function undefinedByShift({ mnemonic, dataSize }: Instruction, count: number): number {
  const overflow = count === 1 ? 0 : Flag.OF;
  if (mnemonic.startsWith("r")) return overflow;
  if (mnemonic.endsWith("d")) return count > 8 * dataSize ? STATUS_FLAGS : overflow | Flag.AF;
  return overflow | Flag.AF | (mnemonic !== "sar" && count >= 8 * dataSize ? Flag.CF : 0);
}

function undefinedFlags(trial: Trial): number {
  if (!SHIFT.test(trial.instruction.mnemonic)) return trial.instruction.flagsUndefined;
  const count = shiftCount(trial);
  return count ? undefinedByShift(trial.instruction, count) : 0;
}

function excuseDestination(trial: Trial, size: number): void {
  const [register] = trial.instruction.registers;
  if (register === undefined) excuseMemory(trial, trial.operands.memory[0], size);
  else excuseRegister(trial, register);
}

function excuseResults(trial: Trial): void {
  const { instruction, operands, host } = trial;
  const { form, mnemonic, dataSize } = instruction;
  const [operand] = operands.memory;
  MACHINE_REGISTERS[mnemonic]?.forEach((register) => excuseRegister(trial, register));

  // Undefined by the manual.
  const overShifted = /^sh[lr]d$/.test(mnemonic) && shiftCount(trial) > 8 * dataSize;
  if (overShifted || form === "Bswap_r16") excuseDestination(trial, 2);
  if (form.startsWith("Lar_r32")) excuseRegister(trial, instruction.registers[0]!, 0xf_0000);

  // Intel writes only the selector into its 32-bit stack slot; AMD clears the rest.
  if (/^(Pushd_.S|Call_(ptr|m)1632)$/.test(form)) excuseMemory(trial, operands.stack - 2, 2);

  // The pointers and opcode in a saved x87 environment, as in `excuseAlways`.
  if (/^fn(stenv|save)$/.test(mnemonic)) {
    const width = trial.form.operandBits / 8;
    excuseMemory(trial, operand + 3 * width, 4 * width);
  }
  if (mnemonic === "fxsave") {
    excuseMemory(trial, operand + Fx.opcode, Fx.mxcsr - Fx.opcode);
    excuseMemory(trial, operand + Fx.mxcsrMask, 4);
  }

  // How far one step of an incomplete remainder goes is implementation-dependent.
  if (mnemonic.startsWith("fprem") && host.fx[Fx.status + 1] << 8 & Condition.C2) {
    excuseFx(trial, Fx.st, 10);
    excuseFlags(trial, (Condition.C0 | Condition.C1 | Condition.C3) << CONDITION_SHIFT);
  }
}

function excuseFault(trial: Trial): void {
  const { instruction, host, ours, input, operands } = trial;
  const { form, mnemonic, dataSize, dataType, repeats } = instruction;
  const inParts = dataSize > 8 || IN_PARTS.test(dataType) ||
    /^(Pusha|Popa|Enter|Call_ptr|Retf|Iret|Maskmov)/.test(form);
  if (inParts) {
    // The order of the parts is up to the processor: which are stored, and which faults first.
    ours.memory = host.memory;
    const [start] = operands.memory;
    const eitherPage = PAGES[start >>> 12] !== "w" && host.vector === Vector.PF &&
      [host, ours].every(({ address }) => (address - ARENA - start) >>> 0 < dataSize);
    if (eitherPage) ours.errorCode = ours.errorCode & ~PAGE_PRESENT | host.errorCode & PAGE_PRESENT;
    if (eitherPage || (host.address ^ ours.address) >>> 0 < PAGE) ours.address = host.address;
  }
  // AMD reads the outer stack before it refuses a selector of another ring, even a null one.
  if (
    /^(retf|iret)/.test(mnemonic) && ours.vector === Vector.GP &&
    (host.vector === Vector.PF || host.vector === Vector.SS)
  ) {
    Object.assign(ours, { vector: host.vector, errorCode: host.errorCode, address: host.address });
  }
  // A fault should change no register, and we are held to that. AMD leaves these half done.
  if (mnemonic.startsWith("popa")) host.registers = input.registers;
  if (/^(fx?rstor|fldenv|maskmovq)$/.test(mnemonic)) host.fx = input.fx;
  // Misaligned and outside the stack segment: the manual does not rank the two faults.
  const needsAlignment = dataSize % 16 === 0 && !/mov(up[sd]|dqu)$/.test(mnemonic);
  const [low, high] = [host.vector, ours.vector].sort((a, b) => a - b);
  if (needsAlignment && operands.memory[0] % 16 && low === Vector.SS && high === Vector.GP) {
    ours.vector = host.vector;
  }
  // Intel restores the flags when a repeated comparison faults, and AMD does not.
  if (repeats && /^(cmps|scas)/.test(mnemonic)) excuseFlags(trial, STATUS_FLAGS);
}

/** Each side may be one unit in the last place from the true result. */
function excuseTranscendental(trial: Trial): void {
  excuseFlags(trial, Condition.C1 << CONDITION_SHIFT);
  for (const offset of [Fx.st, Fx.st + 16]) {
    const [host, ours] = [trial.host, trial.ours].map(({ fx }) => {
      const bits = fromBytes(fx, offset, 10);
      // Without the integer bit, neighbouring values are neighbouring numbers.
      return bits >> 64n << 63n | BigInt.asUintN(63, bits);
    });
    const finite = (host >> 63n & 0x7fffn) !== 0x7fffn;
    if (finite && host - ours <= 2n && ours - host <= 2n) excuseFx(trial, offset, 10);
  }
  // Algorithms differ on whether they notice an exact result, or underflow on their way.
  const top = fromBytes(trial.host.fx, Fx.st, 10);
  const mayBeExact = BigInt.asUintN(16, top + 2n) <= 4n;
  const mayBeTiny = [trial.input.fx, trial.host.fx].some((fx) =>
    (fromBytes(fx, Fx.st + 8, 2) & 0x7fffn) < 2n
  );
  const loose = (mayBeExact || mayBeTiny ? INEXACT : 0) | (mayBeTiny ? TINY : 0);
  trial.ours.fx[Fx.status] = trial.ours.fx[Fx.status] & ~loose | trial.host.fx[Fx.status] & loose;
}

/** Each side may have a relative error of 1.5 * 2^-12. */
function excuseEstimate(trial: Trial): void {
  const SMALLEST_NORMAL = 2 ** -126;
  for (let offset = Fx.xmm; offset < Fx.size; offset += 4) {
    const [before, host, ours] = [trial.input, trial.host, trial.ours].map(({ fx }) =>
      new DataView(fx.buffer, fx.byteOffset).getFloat32(offset, true)
    );
    const near = Math.abs(host - ours) <= 3 * 2 ** -12 * Math.abs(host) && Number.isFinite(host) &&
      host !== 0;
    // Where a reciprocal starts to be flushed to zero is implementation-dependent too.
    const tiny = Math.max(Math.abs(host), Math.abs(ours)) < SMALLEST_NORMAL * 1.001 &&
      (host === 0) !== (ours === 0);
    if ((near || tiny) && !(host === before && ours === before)) excuseFx(trial, offset, 4);
  }
}
