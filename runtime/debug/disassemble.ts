/** Disassembly, by iced-x86. */

import { hex } from "../format.ts";
import type { Instruction, Machine } from "../machine.ts";
import { readMapped } from "./peek.ts";

const LONGEST_INSTRUCTION = 15;
const MAX_COUNT = 100_000;

export async function disassemble(
  vm: Machine,
  address?: number,
  count = 10,
): Promise<Instruction[]> {
  if (!Number.isInteger(count) || count < 0 || count > MAX_COUNT) {
    throw new RangeError(`cannot disassemble ${count} instructions; ask for 0 to ${MAX_COUNT}`);
  }
  const { base, bits } = vm.cpu.segment("cs");
  const start = address ?? (base + vm.regs.eip) >>> 0;
  if (start >>> 0 !== start) throw new RangeError(`${start} is not a 32-bit address`);
  // Read before the import lets a running guest move on.
  const code = readMapped(vm, start, count * LONGEST_INSTRUCTION);
  if (code.length === 0 && count > 0) throw new RangeError(`${hex(start, 8)} is not mapped to RAM`);

  const { Decoder, DecoderOptions, Formatter, FormatterSyntax } = await import("iced-x86");
  const decoder = new Decoder(bits, code, DecoderOptions.None);
  decoder.ip = BigInt(start);
  const formatter = new Formatter(FormatterSyntax.Intel);
  Object.assign(formatter, {
    hexPrefix: "0x",
    hexSuffix: "",
    uppercaseHex: false,
    spaceAfterOperandSeparator: true,
    branchLeadingZeros: false,
    showBranchSize: false,
  });
  const listing: Instruction[] = [];
  while (listing.length < count && decoder.canDecode) {
    const offset = decoder.position;
    const instruction = decoder.decode();
    const bytes = code.slice(offset, decoder.position);
    listing.push({ address: (start + offset) >>> 0, bytes, text: formatter.format(instruction) });
    instruction.free();
  }
  decoder.free();
  formatter.free();
  return listing;
}
