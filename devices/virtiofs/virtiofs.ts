/** The virtio file system device: a folder of the host, shared with the guest. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { checkOptions, FLAG, type OptionType } from "../options.ts";
import { isPath, reasonOf } from "../paths.ts";
import type { VirtioBehavior, VirtioContext, VirtioOptions } from "../virtio/definition.ts";
import { VIRTIO_OPTIONS, virtioDevice } from "../virtio/device.ts";
import { FILE_SYSTEM_DEVICE_ID, TAG } from "./config.ts";
import { VIRTIOFS_RULES } from "./rules.ts";
import { Session } from "./session.ts";

/** The options of `virtiofs`. */
export interface VirtiofsOptions extends VirtioOptions {
  /** The folder to share. */
  path: string | URL;
  /** What the guest mounts, as in `mount -t virtiofs TAG /mnt`; by default, the device's name. */
  tag?: string;
  readOnly?: boolean;
}

const OPTIONS: Record<keyof VirtiofsOptions, OptionType> = {
  path: { wanted: "the path of a folder", accepts: isPath },
  tag: TAG,
  readOnly: FLAG,
  ...VIRTIO_OPTIONS,
};

/** Shares a folder, such as `virtiofs({ path: "src", tag: "src" })`. The guest cannot leave it. */
export function virtiofs(options: VirtiofsOptions): Module {
  checkOptions("virtiofs", options ?? {}, OPTIONS, ["path"]);
  const { path, tag, readOnly = false, ...common } = options;
  return virtioDevice({
    ...common,
    type: "virtiofs",
    id: FILE_SYSTEM_DEVICE_ID,
    queues: ["hiprio", "requests"],
    rules: VIRTIOFS_RULES,
    async setup(vm: Machine, device: VirtioContext): Promise<VirtioBehavior> {
      if (!TAG.accepts(tag ?? device.name)) {
        throw new InputError(`the name ${device.name} is too long for a tag; give a tag`);
      }
      // A replay has every answer already, and the folder may be gone.
      const folder = vm.replaying ? "/dev/null" : await realFolder(path);
      return new Session(device, folder, readOnly, tag ?? device.name);
    },
  });
}

async function realFolder(path: string | URL): Promise<string> {
  const label = `the shared folder ${JSON.stringify(path)}`;
  const found = await Deno.stat(path).catch((error) => {
    if (error instanceof Deno.errors.NotFound) throw new InputError(`${label} does not exist`);
    throw new InputError(`${label} cannot be read: ${reasonOf(error)}`);
  });
  if (!found.isDirectory) throw new InputError(`${label} is not a folder`);
  return await Deno.realPath(path);
}
