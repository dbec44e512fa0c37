/** Disassembly, by iced-x86, which is loaded when it is first used. */

import defer * as iced from "iced-x86";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import { nextInstruction, readMapped } from "./peek.ts";
import { symbolsOf } from "./symbols/symbols.ts";
import type { Instruction, Place, Symbols } from "./types.ts";

const LONGEST_INSTRUCTION = 15;
const MAX_COUNT = 100_000;
/** A number that is long enough to be an address, and what stands before it. */
const ADDRESS = /(?<=(\[|^(?:j|call|loop)\w* )?)0x[\da-f]{4,}/g;

/** Code as it lay in memory at one moment. */
export interface Code {
  readonly address: number;
  readonly bytes: Uint8Array;
  readonly bits: 16 | 32;
}

export function disassemble(vm: Machine, place?: Place, count = 10): Promise<Instruction[]> {
  return Promise.try(() => listAt(vm, place, count));
}

function listAt(vm: Machine, place: Place | undefined, count: number): Instruction[] {
  if (!Number.isInteger(count) || count < 0 || count > MAX_COUNT) {
    throw new RangeError(`cannot disassemble ${count} instructions; ask for 0 to ${MAX_COUNT}`);
  }
  const symbols = symbolsOf(vm);
  const code = fetchCode(
    vm,
    place === undefined ? nextInstruction(vm) : symbols.resolve(place),
    count,
  );
  if (code.bytes.length === 0 && count > 0) {
    throw new RangeError(`${hex(code.address, 8)} is not mapped to RAM`);
  }
  return decode(code, count, symbols);
}

/** Enough for `count` instructions, or as much of that as is mapped. */
export function fetchCode(vm: Machine, address: number, count: number): Code {
  const bytes = readMapped(vm, address, count * LONGEST_INSTRUCTION);
  return { address, bytes, bits: vm.cpu.segment("cs").bits };
}

export function decode(code: Code, count: number, symbols: Symbols): Instruction[] {
  const decoder = new iced.Decoder(code.bits, code.bytes, iced.DecoderOptions.None);
  decoder.ip = BigInt(code.address);
  const listing: Instruction[] = [];
  while (listing.length < count && decoder.canDecode) {
    const offset = decoder.position;
    const instruction = decoder.decode();
    const address = (code.address + offset) >>> 0;
    const symbol = symbols.describe(address);
    listing.push({
      address,
      bytes: code.bytes.slice(offset, decoder.position),
      text: withNames(formatter().format(instruction), symbols),
      ...symbol && { symbol },
    });
    instruction.free();
  }
  decoder.free();
  return listing;
}

let sharedFormatter: iced.Formatter | undefined;

function formatter(): iced.Formatter {
  return sharedFormatter ??= Object.assign(new iced.Formatter(iced.FormatterSyntax.Intel), {
    hexPrefix: "0x",
    hexSuffix: "",
    uppercaseHex: false,
    spaceAfterOperandSeparator: true,
    branchLeadingZeros: false,
    showBranchSize: false,
  });
}

/** A constant may be a mere number, so it is named only if a symbol starts just there. */
function withNames(text: string, symbols: Symbols): string {
  return text.replace(ADDRESS, (digits: string, certainly: string | undefined) => {
    const address = Number(digits);
    const symbol = symbols.lookup(address);
    const named = symbol && (certainly || symbol.address === address);
    return named ? `${digits} <${symbols.describe(address)}>` : digits;
  });
}
