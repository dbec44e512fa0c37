import type { Opcode } from "../opcode.ts";
import { arithmeticOpcodes } from "./arithmetic.ts";
import { conversionOpcodes } from "./conversions.ts";
import { integerOpcodes } from "./integer.ts";
import { moveOpcodes } from "./moves.ts";
import { stateOpcodes } from "./state.ts";

export const simdOpcodes: Opcode[] = [
  ...moveOpcodes,
  ...integerOpcodes,
  ...arithmeticOpcodes,
  ...conversionOpcodes,
  ...stateOpcodes,
];
