/**
 * Ringside: a virtual machine you can see into.
 *
 * @module
 */

// The machine, and ready-made guests.
export { Vm } from "./compose.ts";
export { demoGuest } from "./guests/demo.ts";
export { linuxGuest } from "./guests/linux.ts";
export { InputError } from "./runtime/errors.ts";
export type { DemoGuest } from "./guests/demo.ts";
export type { LinuxGuest, LinuxGuestOptions } from "./guests/linux.ts";
export type { Crash, Events, Exit, Machine, WaitOptions } from "./runtime/machine.ts";
export type { BootModule, ReplayOptions, RestoreOptions, VmOptions } from "./runtime/options.ts";

// Debugging, and commands in the guest.
export type { ExecOptions, ExecResult, GuestProcess } from "./runtime/debug/commands/types.ts";
export type { Profile } from "./runtime/debug/profile.ts";
export type {
  BreakpointOptions,
  Frame,
  Hit,
  Hook,
  Instruction,
  Place,
  Symbols,
  WatchOptions,
} from "./runtime/debug/types.ts";
export type { LguestHost, ShadowEntry } from "./runtime/lguest/view.ts";

// Devices. `vm.device<Controls>(name)` gives what one has beyond a `Device`.
export { balloon } from "./devices/balloon/balloon.ts";
export { blk } from "./devices/blk/blk.ts";
export { virtioConsole } from "./devices/console/console.ts";
export { net } from "./devices/net/net.ts";
export { rng } from "./devices/rng/rng.ts";
export { vhostUser, vhostUserServer } from "./devices/vhost-user/vhost-user.ts";
export { virtiofs } from "./devices/virtiofs/virtiofs.ts";
export { vsock } from "./devices/vsock/vsock.ts";
export type { BalloonControls, BalloonOptions } from "./devices/balloon/balloon.ts";
export type { BlkOptions } from "./devices/blk/blk.ts";
export type { BlkControls } from "./devices/blk/disk.ts";
export type { BlockStorage } from "./devices/blk/storage.ts";
export type {
  ConsoleControls,
  ConsoleOptions,
  Port,
  PortOptions,
} from "./devices/console/types.ts";
export type { NetControls, NetOptions } from "./devices/net/net.ts";
export type {
  VhostUserControls,
  VhostUserMessage,
  VhostUserOptions,
  VhostUserServerOptions,
} from "./devices/vhost-user/vhost-user.ts";
export type { VirtiofsOptions } from "./devices/virtiofs/virtiofs.ts";
export type { VsockConnection, VsockControls, VsockOptions } from "./devices/vsock/vsock.ts";
export type {
  ChainInfo,
  Device,
  Fault,
  Finding,
  InjectedFault,
  QueueInfo,
} from "./runtime/inspection.ts";

// Writing a virtio device, and testing it with no guest.
export { virtioDevice } from "./devices/virtio/device.ts";
export { virtioDriver } from "./devices/virtio/driver/driver.ts";
export type {
  Chain,
  VirtioBehavior,
  VirtioContext,
  VirtioDefinition,
  VirtioOptions,
} from "./devices/virtio/definition.ts";
export type { VirtioDriver } from "./devices/virtio/driver/driver.ts";

// Writing any other module, the four core roles included.
export { x86Cpu } from "./runtime/cpu/module.ts";
export { defineModule } from "./runtime/module.ts";
export { saved } from "./runtime/saved.ts";
export type { AccessSize, BusHandler, SavePurpose, Timer } from "./runtime/machine.ts";
export type { Module, ModuleInstance } from "./runtime/module.ts";
export type {
  Cpu,
  Hypercalls,
  InterruptController,
  Mmu,
  PageWalk,
  Registers,
  Switcher,
} from "./runtime/roles.ts";
