/** Write a disk that Linux uses. */

import { createHash } from "node:crypto";
import {
  type LinuxGuest,
  linuxGuest,
  type Module,
  type VirtioDefinition,
  virtioDevice,
  virtioDriver,
  Vm,
} from "../../../mod.ts";
import { errorMessage } from "../../text.ts";
import { type Exam, fields, Mismatch, same, sameBytes } from "../exam.ts";
import { createBench, SECTOR_SIZE, sectorOf } from "./bench.ts";
import { createGuest, expectReply, toPrompt } from "./guest.ts";

const REQUEST = { read: 0, write: 1, getId: 8 };
const STATUS = { ok: 0, error: 1, unsupported: 2 };
const ID_LENGTH = 20;

interface Disk {
  readonly image: Uint8Array;
  readonly sectors: number;
  readonly module: Module;
}

export async function checkDisk(exam: Exam): Promise<void> {
  await checkRequests(exam);
  await checkWithGuest(exam);
  await checkWithLinux(exam);
}

async function makeDisk(exam: Exam): Promise<Disk> {
  const sectors = 8 * (16 + exam.random(48));
  const image = exam.bytes(sectors * SECTOR_SIZE);
  const definition = fields("the device", await exam.exported("disk")(image));
  return { image, sectors, module: virtioDevice(definition as unknown as VirtioDefinition) };
}

/** The requests that Linux's driver makes, with no need for Linux. */
async function checkRequests(exam: Exam): Promise<void> {
  exam.step("it is a disk, and knows its size");
  const { image, sectors, module } = await makeDisk(exam);
  await using vm = await createBench(module);
  const driver = virtioDriver(vm, vm.devices[0].name);
  same("the capacity", driver.readConfig(0, 4) + 2 ** 32 * driver.readConfig(4, 4), sectors);

  const request = async (
    [type, sector]: [number, number],
    parts: (Uint8Array | number)[],
    status: number,
  ): Promise<Uint8Array> => {
    const header = new Uint8Array(BigUint64Array.of(BigInt(type), BigInt(sector)).buffer);
    const { bytes, length } = await driver.queue(0).request(header, ...parts, 1);
    same("the number of bytes written, up to the status", length, bytes.length);
    same(`the status of request ${type} at sector ${sector}`, bytes.at(-1), status);
    return bytes.subarray(0, -1);
  };

  exam.step("it reads one sector, and several");
  for (const count of [1, 8]) {
    const sector = exam.random(sectors - count);
    const data = await request([REQUEST.read, sector], Array(count).fill(SECTOR_SIZE), STATUS.ok);
    sameBytes(`the data at sector ${sector}`, data, sectorOf(image, sector, count));
  }

  exam.step("it writes, up to the last sector");
  const expected = image.slice();
  const data = exam.bytes(2 * SECTOR_SIZE);
  sectorOf(expected, sectors - 2, 2).set(data);
  await request([REQUEST.write, sectors - 2], [data.slice(0, 100), data.slice(100)], STATUS.ok);
  sameBytes("the image", image, expected);

  exam.step("it refuses to go past the end");
  await request([REQUEST.read, sectors - 1], [data.length], STATUS.error);
  await request([REQUEST.read, 2 ** 32], [data.length], STATUS.error);
  await request([REQUEST.write, sectors - 1], [data], STATUS.error);
  sameBytes("the image", image, expected);

  exam.step("it declines a request that it does not know");
  await request([REQUEST.getId, 0], [ID_LENGTH], STATUS.unsupported);
}

async function checkWithGuest(exam: Exam): Promise<void> {
  exam.step("the bundled guest's driver uses it");
  const { sectors, module } = await makeDisk(exam);
  await using vm = await createGuest({ modules: [module] });
  const [sector, text] = [exam.random(sectors), exam.bytes(8).toHex()];
  await toPrompt(vm);
  await expectReply(vm, `write ${sector} ${text}`, "written");
  await expectReply(vm, `read ${sector}`, `"${text}"`);
}

async function checkWithLinux(exam: Exam): Promise<void> {
  exam.step("Linux's driver uses it", { slow: true });
  const linux = await findLinux(exam.settings.linux);
  if (typeof linux === "string") return exam.end({ status: "skipped", happened: linux });

  const { image, sectors, module } = await makeDisk(exam);
  await using vm = await Vm.create({ ...linux, modules: [module] });
  const digest = createHash("md5").update(image).digest("hex");
  const [sector, text] = [exam.random(sectors), exam.bytes(SECTOR_SIZE / 2).toHex()];
  const { stdout, stderr } = await vm.exec(
    `md5sum </dev/vda && printf ${text} | dd of=/dev/vda seek=${sector} conv=fsync 2>/dev/null`,
    { timeout: 300_000 },
  );
  same("the output of md5sum", (stdout + stderr).trim(), `${digest}  -`);
  sameBytes(`sector ${sector}`, sectorOf(image, sector), new TextEncoder().encode(text));
}

/** The Linux guest, or why there is none. Nothing is downloaded unless it is `wanted`. */
async function findLinux(wanted: boolean | undefined): Promise<LinuxGuest | string> {
  if (wanted === false) return "left out, as asked";
  if (wanted) {
    return await linuxGuest().catch((error) => {
      throw new Mismatch("a Linux guest to check with", errorMessage(error));
    });
  }
  // There is progress only if there is something to build.
  const progress = (): never => {
    throw new Error("not built");
  };
  return await linuxGuest({ progress }).catch(() =>
    "the Linux guest has not been built; --linux builds it, with apt and the network"
  );
}
