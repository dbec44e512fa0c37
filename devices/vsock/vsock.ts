/** The virtio socket device: streams between the host and the guest's programs, with no network. */

import type { Machine, WaitOptions } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { SOCKET_PATH } from "../host/listen.ts";
import { checkOptions, type OptionType, wholeNumber } from "../options.ts";
import type { VirtioBehavior, VirtioContext, VirtioOptions } from "../virtio/definition.ts";
import { VIRTIO_OPTIONS, virtioDevice } from "../virtio/device.ts";
import type { VsockConnection } from "./connection.ts";
import type { VsockListener } from "./listener.ts";
import { SOCKET_DEVICE_ID } from "./packet.ts";
import { VSOCK_RULES } from "./rules.ts";
import { Sockets } from "./sockets.ts";

export type { VsockConnection, VsockListener };

const FIRST_CID = 3;
const LAST_CID = 0xfffffffe;

/** A socket device's options. */
export interface VsockOptions extends VirtioOptions {
  /** The guest's address; 3 by default. The host's is 2. */
  cid?: number;
  /** A Unix socket by which other programs reach the guest, and the guest them. */
  path?: string;
}

/** What `vm.device("vsock0")` has besides a device's usual members. */
export interface VsockControls {
  readonly cid: number;
  /** Connects to a port of the guest. It waits for the driver, and rejects if nothing listens. */
  connect(port: number, options?: WaitOptions): Promise<VsockConnection>;
  /** Lets the guest connect to this port of address 2. */
  listen(port: number): VsockListener;
}

const OPTIONS: Record<keyof VsockOptions, OptionType> = {
  cid: wholeNumber(FIRST_CID, LAST_CID),
  path: SOCKET_PATH,
  ...VIRTIO_OPTIONS,
};

// Linux fills the two queues that it reads from before it sets DRIVER_OK.
const QUEUES = [
  { name: "receive", onDemand: true, buffers: "writable", notifiedEarly: true },
  { name: "transmit", onDemand: true, buffers: "readable" },
  { name: "events", onDemand: true, buffers: "writable", notifiedEarly: true },
] as const;

/** A socket device. A script uses it through `vm.device<VsockControls>("vsock0")`. */
export function vsock(options: VsockOptions = {}): Module {
  checkOptions("vsock", options, OPTIONS);
  const { cid = FIRST_CID, path, ...common } = options;
  return virtioDevice({
    ...common,
    type: "vsock",
    id: SOCKET_DEVICE_ID,
    legacy: false,
    queues: QUEUES,
    rules: VSOCK_RULES,
    setup: (vm, device) => install(vm, device, cid, path),
    recipe: { factory: "vsock", options: { ...common, cid } },
  });
}

/** A device from a snapshot comes back with no Unix socket. */
export function reviveVsock(options: Record<string, unknown>): Module {
  return vsock({ ...options, path: undefined });
}

async function install(
  vm: Machine,
  device: VirtioContext,
  cid: number,
  path?: string,
): Promise<VirtioBehavior> {
  const sockets = new Sockets(vm, device, cid);
  const closeBridge = path && !vm.replaying
    ? await (await import("./unix.ts")).bridgeToUnix(sockets, path)
    : undefined;
  let closing: Promise<void> | undefined;
  const dispose = (): Promise<void> | undefined => {
    sockets.stop();
    return closing ??= closeBridge?.();
  };
  vm.on("exit", dispose);
  const controls: VsockControls = {
    cid,
    connect: (port, options) => sockets.connect(port, options),
    listen: (port) => sockets.listen(port),
  };
  return Object.assign(sockets, { controls, dispose });
}
