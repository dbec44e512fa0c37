/** Turns the encodings of the opcode table into patterns that the decoder can match. */

import type { Opcode } from "./opcode.ts";

export const Prefix = { NONE: 0, OPERAND_SIZE: 0x66, REPNE: 0xf2, REP: 0xf3 } as const;
export const TWO_BYTE_ESCAPE = 0x0f;
/** Two-byte opcodes are numbered from here. */
export const TWO_BYTE_BASE = 0x100;
const REGISTER_FORMS = 0xc0;
const REG_FIELD = 0x38;

const IMMEDIATES = ["ib", "iw", "iz", "is", "cb", "cz", "moffs"] as const;
export type Immediate = (typeof IMMEDIATES)[number];

export interface Pattern {
  readonly opcode: Opcode;
  /** The prefix that must select it, if it cares. */
  readonly prefix: number | undefined;
  /** The low bits of the opcode byte name a register. */
  readonly hasRegister: boolean;
  readonly modrm: ModrmPattern | undefined;
  readonly immediates: readonly Immediate[];
}

export interface ModrmPattern {
  readonly mask: number;
  readonly value: number;
  readonly memoryOnly: boolean;
  readonly alwaysRegister: boolean;
}

function parseModrm(token: string): ModrmPattern {
  const [field, forms] = token.split(":");
  const pattern = { mask: 0, value: 0, memoryOnly: forms === "m", alwaysRegister: forms === "R" };
  if (!field.startsWith("/")) {
    return { ...pattern, mask: field.endsWith("+i") ? 0xf8 : 0xff, value: parseInt(field, 16) };
  }
  if (forms === "r") pattern.mask = pattern.value = REGISTER_FORMS;
  if (field !== "/r") {
    pattern.mask |= REG_FIELD;
    pattern.value |= Number(field[1]) << 3;
  }
  return pattern;
}

function isImmediate(token: string): token is Immediate {
  return (IMMEDIATES as readonly string[]).includes(token);
}

/** For each opcode byte, its patterns in the order of the table. */
export function patternsByByte(opcodes: readonly Opcode[]): Pattern[][] {
  const table = Array.from({ length: 2 * TWO_BYTE_BASE }, (): Pattern[] => []);
  for (const opcode of opcodes) {
    const tokens = opcode.encoding.split(" ");
    const prefixed = tokens[1] === "0F" && tokens[0] !== "0F";
    const prefix = prefixed ? parseInt(tokens.shift()!, 16) || Prefix.NONE : undefined;
    const base = tokens[0] === "0F" ? (tokens.shift(), TWO_BYTE_BASE) : 0;
    const [byte, ...rest] = tokens;
    const modrm = rest.find((token) => !isImmediate(token));
    const immediates = rest.filter(isImmediate);
    const hasRegister = byte.endsWith("+r");
    const pattern = {
      opcode,
      prefix,
      hasRegister,
      modrm: modrm ? parseModrm(modrm) : undefined,
      immediates,
    };
    const first = base + parseInt(byte, 16);
    for (let i = 0; i < (hasRegister ? 8 : 1); i++) table[first + i].push(pattern);
  }
  return table;
}
