/** The forms of instruction that any compiled program soon needs, and most of what it runs. */

import { Draft, type Instruction, patterns } from "../decoder.ts";
import type { Pattern } from "../encoding.ts";
import { arithmeticOpcodes } from "../instructions/arithmetic.ts";
import { branchOpcodes } from "../instructions/branch.ts";
import { moveOpcodes } from "../instructions/move.ts";
import { multiplyOpcodes } from "../instructions/multiply.ts";
import { stackOpcodes } from "../instructions/stack.ts";

const GROUPS = [moveOpcodes, arithmeticOpcodes, multiplyOpcodes, stackOpcodes, branchOpcodes];

/** The values that `isMemory` can have. */
function memoryChoices({ modrm, immediates }: Pattern): boolean[] {
  if (!modrm) return [immediates[0] === "moffs"];
  return modrm.memoryOnly ? [true] : [false, true];
}

/** An example of each, as it is with no prefix in flat 32-bit code. */
export function commonForms(): Instruction[] {
  const wanted = new Set(GROUPS.flat());
  const common = [...new Set(patterns.flat())].filter(({ opcode }) => wanted.has(opcode));
  return common.flatMap((pattern) =>
    memoryChoices(pattern).map((isMemory) => {
      const example = new Draft();
      example.opcode = pattern.opcode;
      example.size = pattern.opcode.byte ? 1 : 4;
      example.isMemory = isMemory;
      return example;
    })
  );
}
