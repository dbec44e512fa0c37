/** The virtio block device. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { parseSize } from "../../runtime/size.ts";
import { checkOptions, FLAG, type OptionType } from "../options.ts";
import type { VirtioContext, VirtioOptions } from "../virtio/definition.ts";
import { VIRTIO_OPTIONS, virtioDevice } from "../virtio/device.ts";
import { containerFormat } from "./containers.ts";
import { Disk, SERIAL_SIZE } from "./disk.ts";
import { fileStorage } from "./file-storage.ts";
import { arrayStorage, blankStorage, type Storage } from "./storage.ts";

const BLOCK_DEVICE_ID = 2;

/** A disk's options. Give one of `path`, `data` and `size`. */
export interface BlkOptions extends VirtioOptions {
  /** A raw image. */
  path?: string | URL;
  /** The disk's bytes. They are not copied: what the guest writes lands in this array. */
  data?: Uint8Array;
  /** Makes a disk of zeros in memory: a size such as `64M`, or a number of bytes. */
  size?: string | number;
  readOnly?: boolean;
  /** Up to 20 ASCII characters; by default, the device's name. */
  serial?: string;
}

const OPTIONS: Record<keyof BlkOptions, OptionType> = {
  path: {
    wanted: "the path of a raw image",
    accepts: (path) => path instanceof URL || (typeof path === "string" && path !== ""),
  },
  data: { wanted: "a Uint8Array", accepts: (data) => data instanceof Uint8Array },
  size: {
    wanted: "a size such as 64M",
    accepts: (size) => Number.isSafeInteger(parseSize(size) || undefined),
  },
  readOnly: FLAG,
  serial: {
    wanted: `text of up to ${SERIAL_SIZE} ASCII characters`,
    accepts: (serial) =>
      typeof serial === "string" && serial.length <= SERIAL_SIZE && /^[ -~]*$/.test(serial),
  },
  ...VIRTIO_OPTIONS,
};

/** A virtio disk, such as `blk({ path: "disk.img" })`. Linux calls the first one `/dev/vda`. */
export function blk(options: BlkOptions = {}): Module {
  checkOptions("blk", options, OPTIONS);
  const { name, transport, path, data, size, readOnly = false, serial } = options;
  const given = Object.entries({ path, data, size }).filter(([, value]) => value !== undefined);
  if (given.length !== 1) {
    const found = given.map(([option]) => option).join(" and ") || "none";
    throw new InputError(`blk needs exactly one of path, data and size; it was given ${found}`);
  }
  const open = (): Storage | Promise<Storage> => {
    if (path) return fileStorage(path, readOnly);
    return data ? arrayStorage(data) : blankStorage(parseSize(size)!);
  };
  return virtioDevice({
    type: "blk",
    id: BLOCK_DEVICE_ID,
    queues: ["requests"],
    name,
    transport,
    async setup(vm: Machine, device: VirtioContext): Promise<Disk> {
      const storage = await open();
      await refuseContainer(storage, `the disk image ${JSON.stringify(path ?? device.name)}`);
      const disk = new Disk(device, storage, readOnly, serial ?? device.name);
      // A stopped machine may be kept for inspection while the next one boots from its image.
      vm.on("exit", () => disk.dispose());
      return disk;
    },
  });
}

async function refuseContainer(storage: Storage, image: string): Promise<void> {
  const problem = await containerFormat(storage).then(
    (format) =>
      format && `is in ${format} format; only raw images work (qemu-img convert -O raw makes one)`,
    (error) => `cannot be read: ${error.message}`,
  );
  if (!problem) return;
  storage.close?.();
  throw new InputError(`${image} ${problem}`);
}
