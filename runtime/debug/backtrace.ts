/** Two ways to learn how the guest got where it is. Both are best efforts. */

import type { Crash, Machine } from "../machine.ts";
import { readMapped } from "./peek.ts";

type Frame = Crash["backtrace"][number];

const MAX_FRAMES = 64;
/** A saved ebp, then a return address. */
const FRAME_SIZE = 8;

/** `name+0x12/0x34 [module]`, after `[<c1234567>]` in older kernels; `?` marks a guess. */
const PRINTED_FRAME =
  /(?:\[<([0-9a-f]{8})>\] )?(\? )?([\w.$]+\+0x[0-9a-f]+\/0x[0-9a-f]+( \[\w+\])?)/;

/** Follows the chain of saved ebp values. */
export function framePointerTrace(vm: Machine): Frame[] {
  const frames: Frame[] = [{ address: vm.regs.eip }];
  const stackBase = vm.cpu.segment("ss").base;
  for (let frame = vm.regs.ebp; frame !== 0 && frames.length < MAX_FRAMES;) {
    const bytes = readMapped(vm, stackBase + frame, FRAME_SIZE);
    if (bytes.length < FRAME_SIZE) break;
    const [outer, address] = new Uint32Array(bytes.buffer);
    if (address === 0) break;
    frames.push({ address });
    // Stacks grow down, so anything else is not a frame.
    if (outer <= frame) break;
    frame = outer;
  }
  return frames;
}

/** Reads the last trace that Linux printed. After an oops, it starts where the fault was. */
export function printedTrace(output: string): Frame[] {
  const lines = output.split("\n");
  const heading = lines.findLastIndex((line) => line.includes("Call Trace:"));
  if (heading < 0) return [];
  const dump = lines.slice(0, heading);
  const start = dump.findLastIndex((line) => /\bCPU: \d+ .*PID: /.test(line));
  const faulting = dump.slice(start).filter((line) => /\bEIP(:| is at) /.test(line));
  const rest = lines.slice(heading + 1);
  const end = rest.findIndex((line) => /Modules linked in:|Kernel panic|---\[ end/.test(line));
  const trace = (end < 0 ? rest : rest.slice(0, end)).filter((line) => !/\bEIP\b/.test(line));
  return [...faulting, ...trace].flatMap(parseFrame).slice(0, MAX_FRAMES);
}

function parseFrame(line: string): Frame[] {
  const [, address, guess, symbol] = PRINTED_FRAME.exec(line) ?? [];
  if (symbol === undefined || guess) return [];
  return [address ? { address: parseInt(address, 16), symbol } : { symbol }];
}
