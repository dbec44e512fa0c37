/** Recognises the disk formats that would be garbage to a guest if they were read as raw. */

import { hasSignature } from "../../runtime/bytes.ts";
import { InputError } from "../../runtime/errors.ts";
import { OVERLAY_MAGIC } from "./overlay-file.ts";
import { type BlockStorage, SECTOR_SIZE } from "./storage.ts";

/** Each format's name, and how its first sector starts. */
const BY_HEADER: readonly [name: string, magic: string, offset?: number][] = [
  ["qcow", "QFI\xfb\0\0\0\x01"],
  ["qcow2", "QFI\xfb"],
  ["QED", "QED\0"],
  ["VMDK", "KDMV"],
  ["VMDK", "COWD"],
  ["VMDK", "# Disk DescriptorFile"],
  ["VDI", "\x7f\x10\xda\xbe", 0x40],
  ["VHDX", "vhdxfile"],
  ["VHD", "conectix"],
  ["Parallels", "WithoutFreeSpace"],
  ["Parallels", "WithouFreSpacExt"],
  ["Bochs", "Bochs Virtual HD Image"],
  [OVERLAY_MAGIC, OVERLAY_MAGIC],
  ["Android sparse", "\x3a\xff\x26\xed"],
];

/** The same, for the formats that are known by their last 512 bytes. */
const BY_FOOTER: typeof BY_HEADER = [["VHD", "conectix"], ["DMG", "koly\0\0\0\x04"]];

/** The name of the container format that `storage` holds, or undefined if it is raw. */
async function containerFormat(storage: BlockStorage): Promise<string | undefined> {
  const find = async (position: number, formats: typeof BY_HEADER): Promise<string | undefined> => {
    const sector = new Uint8Array(SECTOR_SIZE);
    await storage.read(position, sector);
    return formats.find(([, magic, offset = 0]) => hasSignature(sector, offset, magic))?.[0];
  };
  return await find(0, BY_HEADER) ?? await find(Math.max(storage.size - SECTOR_SIZE, 0), BY_FOOTER);
}

export async function refuseContainer(storage: BlockStorage, label: string): Promise<void> {
  const format = await containerFormat(storage).catch((error) => {
    throw new InputError(`${label} cannot be read: ${error.message}`);
  });
  if (format === undefined) return;
  const advice = format === OVERLAY_MAGIC
    ? "give it as overlay, and its image as path"
    : "only raw images work (qemu-img convert -O raw makes one)";
  throw new InputError(`${label} is in ${format} format; ${advice}`);
}
