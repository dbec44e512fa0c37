/** Reads the backtraces that Linux prints. */

import { MAX_FRAMES } from "./backtrace.ts";
import type { GuestSymbols } from "./symbols/symbols.ts";
import type { Frame } from "./types.ts";

/** `name+0x12/0x34 [module]`, after `[<c1234567>]` in older kernels; `?` marks a guess. */
const PRINTED_FRAME =
  /(?:\[<([0-9a-f]{8})>\] )?(\? )?(?<![\w.$])([\w.$]+\+0x[0-9a-f]+\/0x[0-9a-f]+( \[\w+\])?)/;

/** Reads the last trace in `output`. After an oops, it starts where the fault was. */
export function printedTrace(output: string, symbols: GuestSymbols): Frame[] {
  const lines = output.split("\n");
  const heading = lines.findLastIndex((line) => line.includes("Call Trace:"));
  if (heading < 0) return [];
  const dump = lines.slice(0, heading);
  const start = dump.findLastIndex((line) => /\b(PID|Pid): \d+/.test(line));
  const faulting = dump.slice(start).filter((line) => /\bEIP(:| is at) /.test(line));
  const rest = lines.slice(heading + 1);
  const end = rest.findIndex((line) => /Modules linked in:|Kernel panic|---\[ end/.test(line));
  const trace = (end < 0 ? rest : rest.slice(0, end)).filter((line) => !/\bEIP\b/.test(line));
  return [...faulting, ...trace].flatMap(parseFrame).slice(0, MAX_FRAMES)
    .map(({ symbol, address = symbols.find(symbol) }) =>
      address === undefined ? { symbol } : { address, symbol }
    );
}

function parseFrame(line: string): { symbol: string; address?: number }[] {
  const [, address, guess, symbol] = PRINTED_FRAME.exec(line) ?? [];
  if (symbol === undefined || guess) return [];
  return [{ symbol, address: address ? parseInt(address, 16) : undefined }];
}
