/** Every instruction that this CPU knows. Any other encoding raises #UD. */

import { arithmeticOpcodes } from "./instructions/arithmetic.ts";
import { bitOpcodes } from "./instructions/bits.ts";
import { branchOpcodes } from "./instructions/branch.ts";
import { decimalOpcodes } from "./instructions/decimal.ts";
import { eflagsOpcodes } from "./instructions/eflags.ts";
import { moveOpcodes } from "./instructions/move.ts";
import { multiplyOpcodes } from "./instructions/multiply.ts";
import { portOpcodes } from "./instructions/ports.ts";
import { systemCallOpcodes } from "./instructions/quick-system-call.ts";
import { segmentOpcodes } from "./instructions/segment.ts";
import { shiftOpcodes } from "./instructions/shift.ts";
import { stackOpcodes } from "./instructions/stack.ts";
import { stringOpcodes } from "./instructions/string.ts";
import { systemOpcodes } from "./instructions/system.ts";
import type { Opcode } from "./opcode.ts";
import { simdOpcodes } from "./simd/opcodes.ts";
import { x87Opcodes } from "./x87/opcodes.ts";

export const opcodes: readonly Opcode[] = [
  ...moveOpcodes,
  ...arithmeticOpcodes,
  ...shiftOpcodes,
  ...multiplyOpcodes,
  ...decimalOpcodes,
  ...bitOpcodes,
  ...stackOpcodes,
  ...branchOpcodes,
  ...eflagsOpcodes,
  ...stringOpcodes,
  ...portOpcodes,
  ...segmentOpcodes,
  ...systemOpcodes,
  ...systemCallOpcodes,
  ...x87Opcodes,
  ...simdOpcodes,
];
