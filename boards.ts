/** Which modules make each board, and which board suits a kernel. */

import { pcBoard } from "./devices/pc/board.ts";
import type { Kernel } from "./runtime/boot/kernel.ts";
import { x86Cpu } from "./runtime/cpu/module.ts";
import { hypercallTable } from "./runtime/hypercalls/table.ts";
import { x86Mmu } from "./runtime/mmu/module.ts";
import type { Module } from "./runtime/module.ts";
import type { Platform, VmOptions } from "./runtime/options.ts";
import { nativeSwitcher } from "./runtime/switcher/native.ts";

export function choosePlatform(options: VmOptions, _kernel: Kernel | undefined): Platform {
  return options.platform ?? "pc";
}

/** A snapshot names only the platform, so the list may depend on nothing else. */
export function boardModules(_platform: Platform): Module[] {
  return [x86Cpu(), x86Mmu(), nativeSwitcher(), hypercallTable(), ...pcBoard()];
}
