/** Block requests, written from the specification. */

import { virtioDriver } from "../../../devices/virtio/driver/driver.ts";
import type { Machine } from "../../../runtime/machine.ts";
import { scratchFolder } from "../../support/tools.ts";

export const [READ, WRITE, FLUSH, GET_ID, DISCARD, WRITE_ZEROES] = [0, 1, 4, 8, 11, 13];
export const [OK, IO_ERROR, UNSUPPORTED] = [0, 1, 2];

export function header(type: number, sector: number | bigint = 0) {
  return new Uint8Array(BigUint64Array.of(BigInt(type), BigInt(sector)).buffer);
}

export function segment(sector: number, count: number, flags = 0) {
  return new Uint8Array(Uint32Array.of(sector, 0, count, flags).buffer);
}

export function diskDriver(vm: Machine, name = "blk0", options = {}) {
  const driver = virtioDriver(vm, name, options);
  const status = async (...parts: (Uint8Array | number)[]) =>
    (await driver.queue(0).request(...parts, 1)).bytes.at(-1);
  return {
    driver,
    status,
    write: (sector: number, data: Uint8Array) => status(header(WRITE, sector), data),
    flush: () => status(header(FLUSH)),
    /** The data, or else the status. */
    async read(sector: number | bigint, length: number) {
      const { bytes } = await driver.queue(0).request(header(READ, sector), length, 1);
      return bytes.at(-1) === OK ? bytes.slice(0, -1) : bytes.at(-1);
    },
  };
}

export async function image(contents: Uint8Array) {
  const folder = await scratchFolder();
  const path = `${folder.path}/my disk.img`;
  await Deno.writeFile(path, contents);
  return { ...folder, path, folder: folder.path };
}
