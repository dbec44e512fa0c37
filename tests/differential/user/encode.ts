/** Turns a form into bytes, with random prefixes, registers, addressing and constants. */

import { inspect, type Instruction, type Span } from "./disassembly.ts";
import { type Form, Prefix } from "./forms.ts";
import type { Random } from "./random.ts";
import { toBytes } from "./state.ts";
import { Values } from "./values.ts";

const MAX_LENGTH = 15;

export interface Encoded {
  readonly bytes: Uint8Array;
  readonly instruction: Instruction;
}

export interface Encoding {
  readonly bits: 16 | 32;
  readonly prefixes: readonly number[];
  /** Whether to choose a memory operand, if the form leaves the choice. */
  readonly preferMemory: boolean;
  /** The mod and r/m fields, then any SIB byte and displacement; random if left out. */
  readonly address?: readonly number[];
}

export function encode(random: Random, form: Form, encoding: Encoding): Encoded {
  const { bits, preferMemory, address = [random.below(3) << 6 | addressingRm(random)] } = encoding;
  const preferred = form.starts.filter(({ next }) => next < 0xc0 === preferMemory);
  const { opcode, next } = random.pick(preferred.length ? preferred : form.starts);
  const prefixes = [...encoding.prefixes];
  if (form.operandBits && form.operandBits !== bits) {
    prefixes.splice(random.below(prefixes.length + 1), 0, Prefix.operandSize);
  }
  if (form.mandatory) prefixes.splice(random.below(prefixes.length + 1), 0, form.mandatory);
  const operand = next < 0xc0 ? [next | address[0], ...address.slice(1)] : [next];
  const bytes = Uint8Array.from({ length: 2 * MAX_LENGTH }, () => random.uint32());
  bytes.set([...prefixes, ...opcode, ...operand]);

  const { immediate, length } = inspect(bytes, bits);
  if (immediate.size) write(bytes, immediate, new Values(random).integer(8 * immediate.size));
  return { bytes: bytes.slice(0, length), instruction: inspect(bytes, bits) };
}

/** Favours the values that call for a SIB byte or a lone displacement. */
function addressingRm(random: Random): number {
  return random.pick([4, 4, 5, 6, random.below(8), random.below(8), random.below(8)]);
}

export function write(bytes: Uint8Array, { offset, size }: Span, value: bigint | number): void {
  bytes.set(toBytes(value, size), offset);
}
