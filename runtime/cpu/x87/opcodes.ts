import type { Opcode } from "../opcode.ts";
import { comparisonOpcodes } from "./comparisons.ts";
import { computationOpcodes } from "./computations.ts";
import { controlOpcodes } from "./control.ts";
import { moveOpcodes } from "./moves.ts";

export const x87Opcodes: Opcode[] = [
  ...moveOpcodes,
  ...computationOpcodes,
  ...comparisonOpcodes,
  ...controlOpcodes,
];
