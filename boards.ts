/** Which modules make each board, and which board suits a kernel. */

import { lguestBoard, lguestBus } from "./devices/lguest/board.ts";
import { pcBoard } from "./devices/pc/board.ts";
import type { BootFile } from "./runtime/boot/file.ts";
import { type Kernel, pcKernel, readInitrd, readKernelFile } from "./runtime/boot/kernel.ts";
import { findAbi, runToFirstCall } from "./runtime/boot/lguest-abi.ts";
import { lguestKernel } from "./runtime/boot/lguest.ts";
import { releaseOf } from "./runtime/boot/linux.ts";
import { x86Cpu } from "./runtime/cpu/module.ts";
import { lguestCalls } from "./runtime/hypercalls/lguest/calls.ts";
import { hypercallTable } from "./runtime/hypercalls/table.ts";
import { type Abi, LAST_ABI, OLD_ABI } from "./runtime/lguest/abi.ts";
import { lguestHost } from "./runtime/lguest/host.ts";
import { x86Mmu } from "./runtime/mmu/module.ts";
import { shadowMmu } from "./runtime/mmu/shadow/module.ts";
import type { Module } from "./runtime/module.ts";
import type { VmOptions } from "./runtime/options.ts";
import { guestRing, lguestSwitcher } from "./runtime/switcher/lguest/module.ts";
import { nativeSwitcher } from "./runtime/switcher/native.ts";
import { VirtualMachine } from "./runtime/vm.ts";

/** Each of lguest's ABIs has devices of its own kind, and so is a board of its own. */
export const BOARD_NAMES = ["pc", "lguest-2.6.24", "lguest-4.1"] as const;
export type BoardName = typeof BOARD_NAMES[number];

/** The releases of Linux whose virtio console has named ports. */
const HAS_VIRTIO_PORTS = /^(?![012]\.)\d|^2\.6\.3[5-9]/;

/** A snapshot names only the board, so the list may depend on nothing else. */
export function boardModules(board: BoardName): Module[] {
  if (board === "pc") return [x86Cpu(), x86Mmu(), nativeSwitcher(), hypercallTable(), ...pcBoard()];
  const abi = board === "lguest-2.6.24" ? OLD_ABI : LAST_ABI;
  return [...hostModules(abi), ...lguestBoard(abi.name)];
}

/** The same four roles as on the `pc` board, and the same CPU in the first. */
function hostModules(abi: Abi): Module[] {
  const roles = [x86Cpu(), shadowMmu(), lguestSwitcher(), hypercallTable()];
  return [lguestHost(abi), ...roles, lguestCalls(), guestRing()];
}

/** Reads the kernel, if there is one. Unless the options name a platform, the kernel decides. */
export async function chooseBoard(
  options: VmOptions,
  memorySize: number,
): Promise<{ board: BoardName; kernel?: Kernel }> {
  if (options.kernel === undefined) {
    return { board: options.platform === "lguest" ? `lguest-${LAST_ABI.name}` : "pc" };
  }
  const file = await readKernelFile(options.kernel, memorySize);
  const abi = options.platform === "pc"
    ? undefined
    : await findAbi(file, options, memorySize, () => Trial.run(file, memorySize));
  const boot = options.agent ? await withAgent(file, options, memorySize) : options;
  if (!abi) return { board: "pc", kernel: await pcKernel(file, boot, memorySize) };
  return { board: `lguest-${abi.name}`, kernel: await lguestKernel(file, boot, memorySize, abi) };
}

/** The options, with an initrd and a command line that start the agent. */
async function withAgent(
  kernel: BootFile,
  options: VmOptions,
  memorySize: number,
): Promise<VmOptions> {
  if (!HAS_VIRTIO_PORTS.test(releaseOf(kernel) ?? "")) {
    throw kernel.error("cannot take commands; the agent needs Linux 2.6.35 or later");
  }
  const { carryAgent } = await import("./guests/carry-agent.ts");
  const initrd = await readInitrd(kernel, options, memorySize);
  return { ...options, ...carryAgent(initrd, options.cmdline ?? "") };
}

/** A machine with a Host and no devices. Before the first hypercall, either ABI's will do. */
class Trial extends VirtualMachine {
  static async run(file: BootFile, memorySize: number): Promise<Abi | undefined> {
    const { boot } = await lguestKernel(file, {}, memorySize, LAST_ABI);
    const modules = [...hostModules(LAST_ABI), lguestBus(LAST_ABI.name)];
    await using vm = await new Trial(memorySize).assemble(modules, boot);
    return runToFirstCall(vm);
  }
}
