/** Drive a ring from a script. */

import { type Exam, same, sameBytes } from "../exam.ts";
import { BenchQueue, createDisk, expectNoFindings, sectorOf, SECTORS } from "./bench.ts";

export async function checkRing(exam: Exam): Promise<void> {
  const { vm, image } = await createDisk(exam);
  await using _ = vm;
  const queue = BenchQueue.start(vm);
  const read = async (): Promise<void> => {
    const [sector, served] = [exam.random(SECTORS), queue.served];
    queue.spoilEntries();
    const data = await exam.exported("readSector")(vm, queue, sector);
    expectNoFindings(vm);
    same("the number of requests that the disk has served", queue.served, served + 1);
    sameBytes(`sector ${sector}`, data, sectorOf(image, sector));
  };

  exam.step("it reads a sector");
  await read();
  exam.step("it reads another");
  await read();
  exam.step("it goes on when the ring wraps round");
  for (let count = 0; count < 3 * queue.size; count++) await read();
}
