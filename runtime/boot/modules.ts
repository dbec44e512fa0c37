/** The files that a Multiboot or PVH kernel gets beside itself. */

import type { BootModule, FileSource, VmOptions } from "../options.ts";
import { decompress } from "./decompress.ts";
import { asUrl, readFile } from "./file.ts";

export interface ModuleFile {
  readonly bytes: Uint8Array;
  readonly cmdline: string;
}

/** Those named by `initrd` are unpacked, as GRUB would; `bootModules` go in byte for byte. */
export async function readModules(options: VmOptions, limit: number): Promise<ModuleFile[]> {
  const listed = options.initrd === undefined ? [] : await parseList(options.initrd);
  const files: ModuleFile[] = [];
  for (const module of [...listed, ...options.bootModules ?? []]) {
    const packed = await readFile(module.file, "module", limit);
    const { bytes, name } = listed.includes(module) ? await decompress(packed, limit) : packed;
    files.push({ bytes, cmdline: module.cmdline ?? name });
  }
  return files;
}

/** QEMU's syntax: `file args,other`, where two commas stand for one. */
async function parseList(initrd: FileSource): Promise<BootModule[]> {
  if (typeof initrd !== "string" || asUrl(initrd) || await exists(initrd)) {
    return [{ file: initrd }];
  }
  const items = initrd.match(/(?:[^,]|,,)+/g) ?? [initrd];
  return await Promise.all(items.map(async (item) => {
    const cmdline = item.replaceAll(",,", ",");
    return { file: await pathIn(cmdline), cmdline };
  }));
}

/** QEMU ends the path at the first space. To allow spaces, take the longest start that exists. */
async function pathIn(cmdline: string): Promise<string> {
  const parts = cmdline.split(" ");
  while (parts.length > 1 && !await exists(parts.join(" "))) parts.pop();
  return parts.join(" ");
}

function exists(path: string): Promise<boolean> {
  return Deno.stat(path).then(({ isDirectory }) => !isDirectory, () => false);
}
