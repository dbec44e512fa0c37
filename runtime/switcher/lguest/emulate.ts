/**
 * The few privileged instructions that the Host does for the Guest.
 *
 * The Guest has replaced nearly all of them with hypercalls. But its ordinary drivers still probe
 * ports, and its PCI code uses them in earnest. At ring 1 that raises a general protection fault,
 * and the Host looks at the instruction before it gives the Guest the bad news.
 */

import { PAGE_MASK, Vector } from "../../cpu/x86.ts";
import { GUEST_RING, OLD_ABI } from "../../lguest/abi.ts";
import type { Guest } from "../../lguest/guest.ts";
import type { AccessSize, Machine } from "../../machine.ts";
import type { Trap } from "../../roles.ts";

const OPERAND_SIZE_PREFIX = 0x66;
/** Later kernels run one before they have replaced it, and the Host skips it. */
const CLI = 0xfa;
/** All eight forms of `in` and `out` are this opcode, with three bits to tell them apart. */
const PORT_OPCODE = 0xe4;
const WIDE = 1 << 0, OUTPUT = 1 << 1, PORT_IN_DX = 1 << 3;

/** Returns whether the trap came of such an instruction, which has now been done. */
export function emulate(guest: Guest, { kind, vector, errorCode }: Trap): boolean {
  const { vm } = guest;
  const { regs } = vm.cpu;
  const isRefusal = kind === "exception" && vector === Vector.GP && errorCode === 0;
  // The Guest's programs get no such favours.
  if (!isRefusal || regs.cpl !== GUEST_RING) return false;

  const start = regs.eip;
  const { base } = vm.cpu.segment("cs");
  let length = 0;
  const nextByte = (): number => codeByte(vm, base + start + length++ >>> 0);
  let opcode = nextByte();
  const isNarrowed = opcode === OPERAND_SIZE_PREFIX;
  if (isNarrowed) opcode = nextByte();

  if ((opcode & ~(WIDE | OUTPUT | PORT_IN_DX)) === PORT_OPCODE) {
    const port = opcode & PORT_IN_DX ? regs.edx & 0xffff : nextByte();
    const size = !(opcode & WIDE) ? 1 : isNarrowed ? 2 : 4;
    if (opcode & OUTPUT) vm.bus.out(port, size, regs.eax);
    else regs.eax = withLowPart(regs.eax, size, vm.bus.in(port, size));
  } else if (opcode !== CLI || guest.abi === OLD_ABI) return false;

  // A listener to the port may have sent the Guest elsewhere.
  if (regs.eip === start) regs.eip = start + length >>> 0;
  guest.counters.emulated++;
  return true;
}

/** Fetches as the CPU just did, so a stale shadow gives us the instruction that really ran. */
function codeByte({ mmu, bus }: Machine, address: number): number {
  const mapping = mmu.fill(address, "execute", false);
  return "page" in mapping ? bus.read(mapping.page + (address & PAGE_MASK), 1) : 0;
}

function withLowPart(register: number, size: AccessSize, value: number): number {
  return register - register % 2 ** (8 * size) + value;
}
