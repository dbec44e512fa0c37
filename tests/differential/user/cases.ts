/** Cases of one instruction each: a few encodings of a form, and several inputs for each. */

import { inspect, type Instruction } from "./disassembly.ts";
import { encode, write } from "./encode.ts";
import { ESCAPE, type Form, MOV_TO_CS, Prefix } from "./forms.ts";
import { farTarget, type Hazard, makeInput, type Subject } from "./inputs.ts";
import { excuseInstruction } from "./leeway.ts";
import { Random } from "./random.ts";
import { type Case, CS, type Group } from "./state.ts";
import {
  BASED_CODE,
  BASED_DATA,
  CODE_16,
  CODE_END,
  CODE_START,
  FLAT_CODE,
  FLAT_DATA,
  offsetIn,
  PAGE,
  READ_ONLY_START,
  SAFE_START,
  type Segment,
} from "./world.ts";

const INPUTS_PER_ENCODING = 6;
const LINUX_SYSTEM_CALL = 0x80;
const HAZARDS: Hazard[] = ["place", "place", "place", "segment", "mode"];

export function casesFor(form: Form, count: number): Group {
  const random = new Random(form.name);
  const cases: Case[] = [];
  for (let round = 0; cases.length < count; round++) {
    const subject = makeSubject(random, form, round);
    for (let index = 0; index < INPUTS_PER_ENCODING; index++) {
      // Processors rank two faults of one instruction differently, so a case risks one at most.
      const risky = !subject.doomed && index > 0 && random.chance(0.35);
      const { input, operands } = makeInput(random, subject, risky ? random.pick(HAZARDS) : "none");
      const excuse: Case["excuse"] = (host, ours) =>
        excuseInstruction({ ...subject, input, operands, host, ours });
      cases.push({ code: subject.code, input, excuse });
    }
  }
  return { name: form.name, cases };
}

/** The first two rounds are what compilers make: flat 32-bit code, on registers and on memory. */
function makeSubject(random: Random, form: Form, round: number): Subject {
  const plain = round < 2;
  const cs = [FLAT_CODE, FLAT_CODE, CODE_16][round] ??
    random.pick([FLAT_CODE, FLAT_CODE, FLAT_CODE, FLAT_CODE, CODE_16, BASED_CODE]);
  const preferMemory = round === 1 || round > 1 && random.chance(0.7);
  const prefixes = plain ? [] : choosePrefixes(random, form, preferMemory);
  const { bytes, instruction } = encode(random, form, { bits: cs.bits, prefixes, preferMemory });
  const misplacedLock = prefixes.includes(Prefix.lock) && !(form.canLock && preferMemory);
  // How much of an invalid instruction is fetched is up to the processor.
  const isInvalid = misplacedLock || form.mnemonic.startsWith("ud") ||
    MOV_TO_CS.test(form.name);
  const place = placeCode(random, cs, bytes.length, !plain && !isInvalid);
  const end = Math.min(CODE_END, cs.limit + 1);
  const based = cs !== FLAT_CODE || instruction.memory[0]?.addressBits === 16 ||
    !plain && random.chance(0.2);

  const [operand] = instruction.memory;
  if (operand && operand.base === undefined && instruction.displacement.size) {
    // With no base register to aim it, the displacement must point near the arena.
    const crossing = READ_ONLY_START - random.between(1, 3);
    const target = !plain && random.chance(0.2) ? crossing : SAFE_START + 16 * random.below(128);
    write(bytes, instruction.displacement, offsetIn(based ? BASED_DATA[0] : FLAT_DATA, target));
  }
  aimConstants(random, instruction, bytes, plain);

  const eip = offsetIn(cs, place);
  const final = inspect(bytes, cs.bits, eip);
  const loops = final.branchTarget !== undefined && final.branchTarget >= eip &&
    final.branchTarget < eip + bytes.length;
  if (loops || final.mnemonic === "int" && bytes.at(-1) === LINUX_SYSTEM_CALL) {
    return makeSubject(random, form, round);
  }
  const code = { place, bits: cs.bits, bytes: bytes.slice(0, CODE_END - place) };
  const outOfReach = cs === FLAT_CODE &&
    final.memory.some(({ segment, addressBits }) => segment === CS && addressBits === 16);
  const badTarget = (final.branchTarget ?? 0) > cs.limit || !plain && form.name.includes("_ptr");
  const doomed = isInvalid || outOfReach || badTarget || place + bytes.length > end;
  return { form, instruction: final, code, cs, based, doomed };
}

function choosePrefixes(random: Random, form: Form, preferMemory: boolean): number[] {
  const prefixes: number[] = [];
  const maybe = (probability: number, prefix: number) => {
    if (random.chance(probability)) prefixes.splice(random.below(prefixes.length + 1), 0, prefix);
  };
  maybe(0.3, Prefix.addressSize);
  maybe(0.3, random.pick(Prefix.segments));
  maybe(0.05, random.pick(Prefix.segments));
  // AMD allows a lock on verw, and takes a locked move of CR0 to mean CR8.
  if (!/_cr|^Verw/.test(form.name)) maybe(form.canLock && preferMemory ? 0.4 : 0.05, Prefix.lock);
  if (form.shunsPrefixes) return prefixes;
  if (!form.operandBits) maybe(0.08, Prefix.operandSize);
  if (/^(movs|cmps|stos|lods|scas|ins|outs)[bwd]$/.test(form.mnemonic)) {
    maybe(0.75, random.pick([Prefix.rep, Prefix.repne]));
  } else if (form.starts[0].opcode[0] !== ESCAPE && !/^loopn?e$/.test(form.mnemonic)) {
    // Later processors give it meanings before two-byte opcodes, and AMD's before loope.
    maybe(0.06, random.pick([Prefix.rep, Prefix.repne]));
  }
  return prefixes;
}

/** Code lies clear of the places that `jumpTarget` gives. */
function placeCode(random: Random, cs: Segment, length: number, anywhere: boolean): number {
  const overlap = random.between(1, length);
  if (anywhere && random.chance(0.2)) return CODE_START + PAGE - overlap;
  if (anywhere && random.chance(0.06)) return Math.min(CODE_END, cs.limit + 1) - overlap;
  return CODE_START + 0x400 + random.below(0x400);
}

/** Gives long and far branches a target that usually exists, and `enter` a frame that fits. */
function aimConstants(
  random: Random,
  { form, mnemonic, immediate, branchTarget }: Instruction,
  bytes: Uint8Array,
  plain: boolean,
): void {
  if (!plain && random.chance(0.25) && !form.includes("_ptr")) return;
  if (branchTarget !== undefined) write(bytes, immediate, random.between(-0x300, 0x300));
  if (mnemonic === "enter") write(bytes, immediate, random.below(0x100));
  if (form.includes("_ptr")) {
    const [selector, offset] = farTarget(random, plain);
    write(bytes, immediate, offset);
    write(bytes, { offset: bytes.length - 2, size: 2 }, selector);
  }
}
