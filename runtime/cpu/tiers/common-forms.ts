/** The forms of instruction that any compiled program soon needs, and most of what it runs. */

import { Draft, type Instruction } from "../decoder.ts";
import { operandKinds } from "../encoding.ts";
import { arithmeticOpcodes } from "../instructions/arithmetic.ts";
import { branchOpcodes } from "../instructions/branch.ts";
import { moveOpcodes } from "../instructions/move.ts";
import { multiplyOpcodes } from "../instructions/multiply.ts";
import { stackOpcodes } from "../instructions/stack.ts";

const GROUPS = [moveOpcodes, arithmeticOpcodes, multiplyOpcodes, stackOpcodes, branchOpcodes];

/** An example of each, as it is with no prefix in flat 32-bit code. */
export function commonForms(): Instruction[] {
  return GROUPS.flat().flatMap((opcode) =>
    operandKinds(opcode).map((kind) => {
      const example = new Draft();
      example.opcode = opcode;
      example.size = opcode.byte ? 1 : 4;
      example.isMemory = kind === "memory";
      return example;
    })
  );
}
