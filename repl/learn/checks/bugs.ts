/** Find the bug in three broken drivers. */

import { rng } from "../../../mod.ts";
import { type Exam, same, sameBytes } from "../exam.ts";
import {
  BenchQueue,
  createBench,
  createDisk,
  expectNoFindings,
  SCRATCH,
  SECTOR_SIZE,
  sectorOf,
  SECTORS,
  WIRING,
} from "./bench.ts";

const RUNNING = ["ACKNOWLEDGE", "DRIVER", "FEATURES_OK", "DRIVER_OK"];

export async function checkBugs(exam: Exam): Promise<void> {
  await checkStart(exam);
  await checkWrite(exam);
  await checkEntropy(exam);
}

async function checkStart(exam: Exam): Promise<void> {
  exam.step("the first driver starts its device");
  await using vm = await createBench(rng(WIRING));
  const [device] = vm.devices;
  await exam.exported("start")(vm, device.transport.base);
  expectNoFindings(vm);
  same("the device's status", [...device.status], RUNNING);
  const queue = new BenchQueue(vm);
  queue.submit([{ address: SCRATCH, length: 16, writable: true }]);
  await queue.interrupt();
}

async function checkWrite(exam: Exam): Promise<void> {
  exam.step("the second driver writes to its disk");
  const { vm, image } = await createDisk(exam);
  await using _ = vm;
  const queue = BenchQueue.start(vm);
  for (let count = 0; count < 3; count++) {
    const [sector, data] = [exam.random(SECTORS), exam.bytes(SECTOR_SIZE)];
    await exam.exported("writeSector")(vm, queue, sector, data.slice());
    expectNoFindings(vm);
    sameBytes(`sector ${sector}`, sectorOf(image, sector), data);
  }
}

async function checkEntropy(exam: Exam): Promise<void> {
  await using vm = await createBench(rng(WIRING));
  const queue = BenchQueue.start(vm, { eventIndex: true });
  const ring = vm.devices[0].queue(0);
  for (let count = 1; count <= 2 * queue.size; count++) {
    if (count === 1) exam.step("the third driver gets random bytes");
    if (count === 2) exam.step("it goes on getting them, with an interrupt each time");
    const length = 1 + exam.random(64);
    const data = await exam.exported("randomBytes")(vm, queue, length);
    expectNoFindings(vm);
    same("the number of interrupts", ring.inspect().counts.interrupts, count);
    const [{ address }] = ring.inspect().used.at(-1)!.buffers;
    sameBytes("the result", data, vm.memory.read(address, length));
  }
}
