/** Guessing which pointers a loop leaves alone, so that it can look them up once, before it starts. */

import type { Instruction } from "../decoder.ts";
import { Emitter, isFlatSegment } from "../emitter.ts";
import { Flags } from "../flags.ts";
import { NO_REGISTER } from "../layout.ts";
import { Memo } from "../memo.ts";
import type { Opcode } from "../opcode.ts";
import { FunctionBuilder, peek } from "../wasm/function.ts";
import { i32 } from "../wasm/value.ts";
import { Reg } from "../x86.ts";
import type { Node } from "./graph.ts";
import { locateRegister } from "./register-cache.ts";
import { dominates } from "./structure.ts";

interface Effects {
  /** One bit for each register. */
  writes: number;
  usesMemory: boolean;
}

const NO_IMPORTS = { functionIndex: () => 0, typeIndex: () => 0 };
const UNKNOWN = peek("i32", 0);

/** Finds out by emitting it, into a function that is thrown away. */
function tryOut(instruction: Instruction): Effects {
  const effects = { writes: 0, usesMemory: false };
  const f = new FunctionBuilder(NO_IMPORTS, []);
  instruction.opcode.emit(
    new Emitter(f, new Flags(f), instruction, {
      ...{ eip: UNKNOWN, fuel: UNKNOWN, tlb: UNKNOWN, memo: new Memo() },
      ...{ escape() {}, retire() {}, commit() {} },
      field: (name) => i32(instruction[name]),
      readRegister: () => f.let(UNKNOWN),
      writeRegister(index, size) {
        effects.writes |= 1 << locateRegister(index.constant!, size).register;
      },
      locate() {
        effects.usesMemory = true;
        return UNKNOWN;
      },
      fork: (emit) => emit((body) => body),
    }),
  );
  return effects;
}

const tried = new Map<Opcode, Map<number, Effects>>();

function effectsOf(instruction: Instruction): Effects {
  const { opcode, isMemory, modrm, reg } = instruction;
  return tried.getOrInsertComputed(opcode, () => new Map())
    .getOrInsertComputed(isMemory ? ~reg : modrm, () => tryOut(instruction));
}

/** The register that an instruction's operand lies at a fixed distance from, if there is one. */
function pointerOf(instruction: Instruction): number {
  const { isMemory, base, index, segment, addressSize } = instruction;
  const isPlain = isMemory && index === NO_REGISTER && addressSize === 4 && isFlatSegment(segment);
  return isPlain && effectsOf(instruction).usesMemory ? base : NO_REGISTER;
}

/** A wrong guess only costs time, since each turn of the loop is checked against it. */
export function steadyPointers(loop: readonly Node[]): number[] {
  const [head, last] = [loop[0], loop.at(-1)!];
  if (head.instruction.segmented) return [];
  const calls = loop.some(({ callsOut, depth }) => callsOut || depth > head.depth);
  const pointers = new Set<number>();
  let written = 0;
  for (const node of loop) {
    // A function that was taken in puts back the registers that count here.
    if (node.depth > head.depth) continue;
    written |= effectsOf(node.instruction).writes;
    const pointer = pointerOf(node.instruction);
    // Off the stack, a pointer that is not used on every turn may well be null.
    const onStack = pointer === Reg.ESP || pointer === Reg.EBP;
    if (onStack || !calls && dominates(node, last)) pointers.add(pointer);
  }
  if (calls) pointers.add(Reg.ESP);
  pointers.delete(NO_REGISTER);
  // A loop that calls nothing and moves ESP is likely to be filling or emptying the stack.
  return [...pointers].filter((index) => calls && index === Reg.ESP || !(written & 1 << index));
}
