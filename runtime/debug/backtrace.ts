/** How the guest got where it is, by its frame pointers. It is a best effort. */

import type { Machine } from "../machine.ts";
import { nextInstruction, readMapped, readWord } from "./peek.ts";
import type { Symbols } from "./types.ts";

export const MAX_FRAMES = 64;
const TOP_BIT = 2 ** 31;

/** On an interrupt, Linux points ebp at its `struct pt_regs`, less the top bit. */
const PT_REGS = { ebp: 20, eip: 48, cs: 52 };
const LINUX_KERNEL_CS = 0x60;
const RPL_MASK = 3;

/** Machine code, in hex: `push ebp` and `mov ebp, esp`, and what may come before them. */
const PUSH_EBP = "55", SET_EBP = "(89e5|8bec)", RETURN = "c3";
const PADDING = "(f30f1efb|3e8d742600|0f1f440000|6666666690|e8.{8}|90)*";
const AT_ENTRY = new RegExp(`^${PADDING}$`);
const AFTER_PUSH = new RegExp(`^${PADDING}${PUSH_EBP}`);
const SETS_EBP = new RegExp(`^(..)*${SET_EBP}`);
const OPENS_OR_CLOSES = new RegExp(`^(${PUSH_EBP}${SET_EBP}|${RETURN})`);
const LONGEST_PROLOGUE = 24;
/** `call` to an address, or through a register or memory, with each length of operand. */
const ENDS_WITH_CALL = /(e8.{8}|ff[1d][0-7]|ff[15][0-7]..|ff54.{4}|ff[19][0-7].{8}|ff[19]4.{10})$/;
const LONGEST_CALL = 7;

/** The next instruction, and then each return address. */
export function callChain(vm: Machine, symbols: Symbols): number[] {
  const [code, stack] = [vm.cpu.segment("cs").base, vm.cpu.segment("ss").base];
  const chain = [nextInstruction(vm)];
  const caller = framelessCaller(vm, symbols);
  if (caller !== undefined) chain.push(caller);
  const seen = new Set([0]);
  for (let frame = vm.regs.ebp; !seen.has(frame) && chain.length < MAX_FRAMES;) {
    seen.add(frame);
    const inKernel = chain.at(-1)! >= TOP_BIT;
    const [outer, address] = (inKernel && interruptedFrame(vm, frame)) ||
      [readWord(vm, stack + frame), readWord(vm, stack + frame + 4)];
    if (outer === undefined || !address) break;
    chain.push((code + address) >>> 0);
    frame = outer;
  }
  return chain;
}

function interruptedFrame(vm: Machine, frame: number): (number | undefined)[] | undefined {
  if (frame >= TOP_BIT) return undefined;
  const field = (offset: number): number | undefined => readWord(vm, TOP_BIT + frame + offset);
  const isKernel = ((field(PT_REGS.cs) ?? 0) & 0xffff & ~RPL_MASK) === LINUX_KERNEL_CS;
  return isKernel ? [field(PT_REGS.ebp), field(PT_REGS.eip)] : undefined;
}

/** Before a function has made its frame and after it has left it, ebp is still its caller's. */
function framelessCaller(vm: Machine, symbols: Symbols): number | undefined {
  const depth = returnAddressDepth(vm, symbols);
  if (depth === undefined) return undefined;
  const offset = readWord(vm, vm.cpu.segment("ss").base + vm.regs.esp + depth);
  if (offset === undefined) return undefined;
  const address = (vm.cpu.segment("cs").base + offset) >>> 0;
  const before = readMapped(vm, address - LONGEST_CALL, LONGEST_CALL);
  return ENDS_WITH_CALL.test(before.toHex()) ? address : undefined;
}

function returnAddressDepth(vm: Machine, symbols: Symbols): number | undefined {
  const here = nextInstruction(vm);
  const ahead = readMapped(vm, here, 3).toHex();
  const start = symbols.lookup(here)?.address;
  // A call through a bad pointer leads to where there is no code.
  if (ahead === "" || here === 0 || OPENS_OR_CLOSES.test(ahead)) return 0;
  if (start === undefined || here - start > LONGEST_PROLOGUE) return undefined;
  const done = readMapped(vm, start, here - start).toHex();
  if (AT_ENTRY.test(done)) return 0;
  return AFTER_PUSH.test(done) && !SETS_EBP.test(done) ? 4 : undefined;
}
