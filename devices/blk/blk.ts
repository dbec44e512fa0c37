/** The virtio block device. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { parseSize } from "../../runtime/size.ts";
import { checkOptions, FLAG, type OptionType, wholeNumber } from "../options.ts";
import { absolute, isPath } from "../paths.ts";
import type { VirtioContext, VirtioOptions } from "../virtio/definition.ts";
import { VIRTIO_OPTIONS, virtioDevice } from "../virtio/device.ts";
import { SERIAL_SIZE } from "./check.ts";
import { Disk } from "./disk.ts";
import { type Layers, Medium } from "./medium.ts";
import { BLK_RULES } from "./rules.ts";
import type { BlockStorage } from "./storage.ts";

const BLOCK_DEVICE_ID = 2;
const MAX_QUEUES = 64;
const NO_LAYERS: Layers = { size: 0, inMemory: true, readOnly: false };

/** A disk's options. Give one of `path`, `data`, `size` and `storage`. */
export interface BlkOptions extends VirtioOptions {
  /** A raw image. */
  path?: string | URL;
  /** The disk's bytes. They are not copied: what the guest writes lands in this array. */
  data?: Uint8Array;
  /** Makes a disk of zeros in memory: a size such as `64M`, or a number of bytes. */
  size?: string | number;
  /** The script's own storage. */
  storage?: BlockStorage;
  readOnly?: boolean;
  /** Leaves the image as it is. Writes stay in memory, or in the file of this name, made if need be. */
  overlay?: boolean | string | URL;
  /** Up to 20 ASCII characters; by default, the device's name. */
  serial?: string;
  /** How many request queues it has; 1 by default. */
  queues?: number;
}

const OPTIONS: Record<keyof BlkOptions, OptionType> = {
  path: { wanted: "the path of a raw image", accepts: isPath },
  data: { wanted: "a Uint8Array", accepts: (data) => data instanceof Uint8Array },
  size: {
    wanted: "a size such as 64M",
    accepts: (size) => Number.isSafeInteger(parseSize(size) || undefined),
  },
  storage: {
    wanted: "an object with a size in bytes and read(position, bytes)",
    accepts(storage: unknown): boolean {
      const { size, read } = Object(storage);
      return Number.isSafeInteger(size) && size >= 0 && typeof read === "function";
    },
  },
  readOnly: FLAG,
  overlay: {
    wanted: "true, or the path of an overlay file",
    accepts: (overlay) => FLAG.accepts(overlay) || isPath(overlay),
  },
  serial: {
    wanted: `text of up to ${SERIAL_SIZE} ASCII characters`,
    accepts: (serial) =>
      typeof serial === "string" && serial.length <= SERIAL_SIZE && /^[ -~]*$/.test(serial),
  },
  queues: wholeNumber(1, MAX_QUEUES),
  ...VIRTIO_OPTIONS,
};

/** A virtio disk, such as `blk({ path: "disk.img" })`. Linux calls the first one `/dev/vda`. */
export function blk(options: BlkOptions = {}): Module {
  return disk(options, false);
}

/** The disk of a snapshot that the caller did not pass again. It writes nothing on the host. */
export function reviveBlk(options: Record<string, unknown>): Module {
  return disk(options, true);
}

function disk(options: BlkOptions, keepsWritesInMemory: boolean): Module {
  checkOptions("blk", options, OPTIONS);
  const { path, data, size, storage, overlay, readOnly: _, serial, queues = 1, ...common } =
    options;
  const given = Object.entries({ path, data, size, storage }).filter(([, it]) => it !== undefined);
  if (given.length !== 1) {
    const found = given.map(([option]) => option).join(" and ") || "none";
    throw new InputError(
      `blk needs exactly one of path, data, size and storage; it was given ${found}`,
    );
  }
  if (isPath(overlay) && !path) throw new InputError("blk needs a path to go with an overlay file");
  const inMemory = overlay === true || keepsWritesInMemory;
  const readOnly = options.readOnly || (storage !== undefined && !storage.write && !inMemory);
  const layers: Layers = {
    ...{ data, storage, readOnly, inMemory, size: parseSize(size) },
    path: path ? absolute(path) : undefined,
    overlayPath: isPath(overlay) ? absolute(overlay) : undefined,
  };
  const module = virtioDevice({
    ...common,
    type: "blk",
    id: BLOCK_DEVICE_ID,
    queues: Array.from(
      { length: queues },
      (_, index) =>
        index ? { name: `requests ${index}`, feature: "MQ", optional: true } : "requests",
    ),
    rules: BLK_RULES,
    async setup(vm: Machine, device: VirtioContext): Promise<Disk> {
      // A replay has every answer already, and the image may be gone.
      const medium = await Medium.open(
        device.name,
        vm.replaying ? NO_LAYERS : { ...layers, repeatable: vm.clock.isVirtual },
      );
      const disk = new Disk(vm, device, medium, {
        readOnly,
        queues,
        serial: serial ?? device.name,
      });
      // A stopped machine may be kept for inspection while the next one boots from its image.
      // One with a history may yet go back and run on. A failure to close surfaces at disposal.
      vm.on("exit", () => {
        if (!vm.recording && !vm.replaying) disk.dispose().catch(() => {});
      });
      return disk;
    },
  });
  // Only the script can give its own storage again, or the array under an overlay.
  if (storage || (data && inMemory)) return module;
  const source = path
    ? { path: layers.path, overlay: layers.overlayPath }
    : { size: layers.size ?? Math.max(data!.length, 1) };
  const recipe = { factory: "blk", options: { ...common, ...source, readOnly, serial, queues } };
  return { ...module, recipe };
}
