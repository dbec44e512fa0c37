/** vhost-user, both ways. What does the work is loaded on first use. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import { SOCKET_PATH } from "../host/listen.ts";
import { MAC_OPTION } from "../net/options.ts";
import { checkOptions, oneOf, type OptionType, wholeNumber } from "../options.ts";
import type { VirtioBehavior, VirtioContext, VirtioOptions } from "../virtio/definition.ts";
import { VIRTIO_OPTIONS, virtioDevice } from "../virtio/device.ts";
import { TAG } from "../virtiofs/config.ts";
import type { VhostUserHooks } from "./back-end/dispatch.ts";
import { LARGEST_CONFIG } from "./protocol.ts";
import { TYPES, typeWithId } from "./types.ts";

export type { VhostUserMessage, VhostUserVerdict } from "./back-end/dispatch.ts";
export type { VhostUserControls } from "./front-end/remote-device.ts";

/** The options of a device that another process serves. */
export interface VhostUserOptions extends VirtioOptions {
  /** The Unix socket on which the back end listens. */
  socket: string;
  /** The kind of device, or the virtio device ID of any other kind. */
  type: "blk" | "net" | "rng" | "vsock" | "virtiofs" | "fs" | number;
  /** How many request queues it has; 1 by default. */
  queues?: number;
  /** For `virtiofs`: the name that the guest mounts; `share` by default. */
  tag?: string;
  /** For `net`: the card's address; by default, a random one. */
  mac?: string;
  /** For a type given by its ID: how many bytes of configuration the back end has. */
  configSize?: number;
}

/** How a device is served to another machine. */
export interface VhostUserServerOptions extends VhostUserHooks {
  /** The Unix socket to listen on. Only this user can connect to it. */
  socket: string;
}

const MOST_QUEUES = 64;
const TYPE_NAME = oneOf(Object.keys(TYPES));
const DEVICE_ID = wholeNumber(1, 63);
const HOOK: OptionType = { wanted: "a function", accepts: (hook) => typeof hook === "function" };

const OPTIONS: Record<keyof VhostUserOptions, OptionType> = {
  socket: SOCKET_PATH,
  type: {
    wanted: `${TYPE_NAME.wanted}, or a virtio device ID`,
    accepts: (type) => TYPE_NAME.accepts(type) || DEVICE_ID.accepts(type),
  },
  queues: wholeNumber(1, MOST_QUEUES),
  tag: TAG,
  mac: MAC_OPTION,
  configSize: wholeNumber(0, LARGEST_CONFIG),
  ...VIRTIO_OPTIONS,
};

/**
 * A device that another process serves, straight from and to the guest's RAM.
 *
 * ```ts
 * vhostUser({ socket: "disk.sock", type: "blk" });
 * ```
 */
export function vhostUser(options: VhostUserOptions): Module {
  checkOptions("vhostUser", options, OPTIONS, ["socket", "type"]);
  const { socket, type: kind, queues, tag, mac, configSize, ...common } = options;
  const shape = { queues, tag, mac, configSize };
  const type = typeof kind === "number" ? typeWithId(kind, shape) : TYPES[kind](shape);
  for (const [option, value] of Object.entries(shape)) {
    if (value === undefined || (type.options as string[]).includes(option)) continue;
    throw new InputError(`vhostUser: a device of type ${kind} has no option ${option}`);
  }
  return virtioDevice({
    ...common,
    type: typeof kind === "number" ? "vhost" : TYPES[kind].name,
    id: type.id,
    queues: type.queues.map((queue) => ({ ...queue, onDemand: true })),
    async setup(vm: Machine, device: VirtioContext): Promise<VirtioBehavior> {
      const { RemoteDevice } = await import("./front-end/remote-device.ts");
      const remote = await RemoteDevice.open(vm, device, socket, type);
      // A stopped machine may be kept for inspection while the next one uses the back end.
      vm.on("exit", () => remote.dispose());
      return remote;
    },
  });
}

/**
 * Serves a machine's one virtio device to another machine, such as QEMU, and not to its own guest.
 *
 * ```ts
 * const modules = [vhostUserServer({ socket: "disk.sock" }), blk({ path: "disk.img" })];
 * await using vm = await Vm.create({ modules });
 * await vm.run();
 * ```
 */
export function vhostUserServer(options: VhostUserServerOptions): Module {
  const types = { socket: SOCKET_PATH, before: HOOK, after: HOOK };
  checkOptions("vhostUserServer", options, types, ["socket"]);
  const { socket, ...hooks } = options;
  const reason = "its device serves another machine's memory, over vhost-user";
  return defineModule({
    name: "vhost-user-server",
    provides: ["virtio"],
    async setup(vm: Machine): Promise<ModuleInstance> {
      const server = await (await import("./back-end/server.ts")).Server.open(vm, socket, hooks);
      vm.provide("virtio", server);
      vm.on("exit", () => server.close());
      return { cannotSave: reason, cannotRecord: reason, dispose: () => server.close() };
    },
  });
}
