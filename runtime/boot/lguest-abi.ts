/**
 * Tells whether a kernel is an lguest Guest, and which ABI it speaks.
 *
 * No header says so, and the devices must be laid out before the kernel runs. Linux is known by its
 * release. Any other kernel is given a trial run, as far as its first hypercall.
 */

import { findSignature, hasSignature } from "../bytes.ts";
import {
  type Abi,
  LAST_ABI,
  OLD_ABI,
  RING_SLOTS,
  SLOT_FREE,
  SYSCALL_VECTOR,
} from "../lguest/abi.ts";
import { hostOf } from "../lguest/host.ts";
import type { Machine } from "../machine.ts";
import type { VmOptions } from "../options.ts";
import { emulate } from "../switcher/lguest/emulate.ts";
import { isHypercall } from "../switcher/lguest/module.ts";
import { decompress } from "./decompress.ts";
import { isElf } from "./elf.ts";
import { type BootFile, unlessRefused } from "./file.ts";
import { isBzImage, payloadOf, releaseOf } from "./linux.ts";

const INT_HYPERCALL = "\xcd\x1f";
/** Linux's INIT call is `mov $1, %eax`, then five bytes that load the argument, then the `int`. */
const LOAD_INIT_NUMBER = "\xb8\x01\0\0\0";
const INIT_CALL_LENGTH = 10;

/** A Guest calls INIT before it does anything else of note, so a trial can be short. */
const TRIAL_ROUNDS = 100, ROUND_LENGTH = 50_000;

const SUPPORTED = "the lguest board runs Linux 2.6.24, and 4.1 to 4.13";

/** `trial` loads the kernel in a machine of its own, and returns what `runToFirstCall` finds. */
export async function findAbi(
  file: BootFile,
  options: VmOptions,
  memorySize: number,
  trial: () => Promise<Abi | undefined>,
): Promise<Abi | undefined> {
  const insists = options.platform === "lguest";
  const release = releaseOf(file);
  if (release === undefined) {
    const mayCall = (isElf(file) || isBzImage(file)) && has(file.bytes, INT_HYPERCALL);
    return (mayCall ? await unlessRefused(trial) : undefined) ?? (insists ? LAST_ABI : undefined);
  }

  // Such a kernel boots on either board, and only one of them has a serial port.
  if (!insists && /(^|\s)console=ttyS/.test(options.cmdline ?? "")) return undefined;
  const abi = abiOfRelease(release);
  if (typeof abi === "string") {
    if (insists) throw file.error(`is Linux ${release}, ${abi}; ${SUPPORTED}`);
    return undefined;
  }
  const isGuest = await hasGuestSupport(file, memorySize, trial);
  if (insists && isGuest === false) {
    throw file.error(`is Linux ${release} without lguest; build it with CONFIG_LGUEST_GUEST=y`);
  }
  return insists || isGuest ? abi : undefined;
}

/** Or else, why there is none. */
function abiOfRelease(release: string): Abi | string {
  const [major, minor, patch = 0] = release.split(/\D+/, 3).map(Number);
  const order = (...parts: number[]): number => parts.reduce((sum, part) => sum * 1000 + part);
  const own = order(major, minor, major === 2 ? patch : 0);
  if (own < order(2, 6, 24)) return "which is older than the first lguest ABI with virtio";
  if (own === order(2, 6, 24)) return OLD_ABI;
  if (own < order(4, 1, 0)) return "which speaks one of the lguest ABIs from 2.6.25 to 4.0";
  return own < order(4, 14, 0) ? LAST_ABI : "and lguest was removed in 4.14";
}

/** Undefined if the kernel is compressed in a way that only it can undo. */
async function hasGuestSupport(
  file: BootFile,
  memorySize: number,
  trial: () => Promise<Abi | undefined>,
): Promise<boolean | undefined> {
  const plain = isBzImage(file)
    ? await unlessRefused(() => decompress(payloadOf(file), memorySize))
    : file;
  if (plain && hasInitCall(plain.bytes)) return true;
  if (await unlessRefused(trial)) return true;
  return plain && has(plain.bytes, "Linux version ") ? false : undefined;
}

function hasInitCall(code: Uint8Array): boolean {
  return findSignature(code, INT_HYPERCALL)
    .some((offset) => hasSignature(code, offset - INIT_CALL_LENGTH, LOAD_INIT_NUMBER));
}

function has(bytes: Uint8Array, signature: string): boolean {
  return !findSignature(bytes, signature).next().done;
}

/** Undefined if the kernel faults first, as one that wants ring 0 soon does. */
export function runToFirstCall(vm: Machine): Abi | undefined {
  for (let round = 0; round < TRIAL_ROUNDS; round++) {
    const exit = vm.cpu.run(ROUND_LENGTH);
    if (exit.reason === "yield") continue;
    if (exit.reason !== "trap") break;
    if (isHypercall(exit.trap, vm.regs)) {
      return evidenceFor(OLD_ABI, vm) > evidenceFor(LAST_ABI, vm) ? OLD_ABI : LAST_ABI;
    }
    if (!emulate(hostOf(vm).guest, exit.trap)) break;
  }
  return undefined;
}

/**
 * The two ABIs pass `lguest_data` in different registers, and lay it out differently. The other
 * register may hold anything, and the Guest may have got its part wrong, so we count the signs.
 */
function evidenceFor({ registers, fields, dataSize }: Abi, { regs, memory }: Machine): number {
  const address = regs[registers[0]];
  if (address === 0) return 0;
  if (!memory.contains(address, dataSize)) return 1;
  const signs = [
    memory.read(address + fields.slotStatus, RING_SLOTS).every((status) => status === SLOT_FREE),
    memory.readInt(address + fields.syscallVector, 4) === SYSCALL_VECTOR,
  ];
  return 1 + signs.filter(Boolean).length;
}
