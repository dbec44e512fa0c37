/**
 * Ringside: a virtual machine you can see into.
 *
 * @module
 */

export { Vm } from "./compose.ts";
export { blk } from "./devices/blk/blk.ts";
export { virtioDevice } from "./devices/virtio/device.ts";
export { linuxGuest } from "./guests/linux.ts";
export { x86Cpu } from "./runtime/cpu/module.ts";
export { InputError } from "./runtime/errors.ts";
export { defineModule } from "./runtime/module.ts";

export type { BlkOptions } from "./devices/blk/blk.ts";
export type { Chain, VirtioDefinition } from "./devices/virtio/definition.ts";
export type {
  AccessSize,
  BusHandler,
  ChainInfo,
  Crash,
  Device,
  Events,
  Exit,
  Finding,
  Instruction,
  Machine,
  QueueInfo,
  WaitOptions,
} from "./runtime/machine.ts";
export type { Module, ModuleInstance } from "./runtime/module.ts";
export type { BootModule, VmOptions } from "./runtime/options.ts";
export type {
  Cpu,
  Hypercalls,
  InterruptController,
  Mmu,
  PageWalk,
  Registers,
  Switcher,
} from "./runtime/roles.ts";
