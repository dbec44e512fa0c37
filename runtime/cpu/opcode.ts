/** How an instruction is declared: its encoding, its name and its meaning. */

import type { Emitter } from "./emitter.ts";

/** What an instruction does to the flow of control, if it does more than go on to the next. */
export type Flow =
  /** To a relative target: `branch` conditionally, the other two always. */
  | "branch"
  | "jump"
  | "call"
  /** To a computed target. */
  | "return"
  | "indirect jump"
  | "indirect call"
  /** To a computed target in another ring. */
  | "system call"
  | "system return"
  /** It may change anything, so it ends its block and only the cold tier runs it. */
  | "system";

export interface OpcodeTraits {
  /** The operand size is one byte, whatever the prefixes say. */
  readonly byte?: boolean;
  /** `lock` is allowed on its memory form. */
  readonly lockable?: boolean;
  /** It heeds `rep` and `repne`. */
  readonly repeatable?: boolean;
  /**
   * Its immediate is a constant in the cold tier too, at the cost of a handler for each value. It
   * must not depend on the operand size.
   */
  readonly constantImmediate?: boolean;
  readonly flow?: Flow;
}

export interface Opcode extends OpcodeTraits {
  /**
   * Much as in Intel's manual. In order:
   * - for an opcode that starts with `0F`, the prefix that selects it: `NP` (none), `66`, `F2`, `F3`
   * - the opcode bytes; `50+r` has a register in its low bits. Where no ModRM follows, `reg` and
   *   `rm` are both that register, or else EAX. So a short form can share the long one's `emit`
   * - the ModRM byte: `/r`, or `/0` to `/7`. The suffix `:m` takes memory forms only, `:r` register
   *   forms only, and `:R` reads every form as a register. Or its value: `E8`, `C0+i`
   * - immediates: `ib`, `iw`, `iz` (of the operand size), `is` (a signed byte), `cb` and `cz`
   *   (signed displacements), `moffs` (an address)
   */
  readonly encoding: string;
  readonly name: string;
  /** Opcodes that share this share their cold handlers, so they must have the same `flow`. */
  readonly emit: (m: Emitter) => void;
}

export function op(
  encoding: string,
  name: string,
  emit: (m: Emitter) => void,
  traits: OpcodeTraits = {},
): Opcode {
  // The decoder reads these of every instruction, and is quickest if all opcodes have one shape.
  const { byte, lockable, repeatable, constantImmediate, flow } = traits;
  return { encoding, name, emit, byte, lockable, repeatable, constantImmediate, flow };
}

/** An opcode byte as it is written in an encoding. */
export function hexByte(value: number): string {
  return value.toString(16).toUpperCase().padStart(2, "0");
}

/** A byte-sized opcode, and the full-sized one that follows it. `iz` suits both. */
export function bothSizes(
  encoding: string,
  name: string,
  emit: (m: Emitter) => void,
  traits: OpcodeTraits = {},
): Opcode[] {
  const full = encoding.replace(
    /(?<=^(0F )?)(?!0F)\w\w/,
    (byte) => hexByte(parseInt(byte, 16) + 1),
  );
  return [op(encoding, name, emit, { ...traits, byte: true }), op(full, name, emit, traits)];
}
