import type { Vm } from "@ringside/vm";
import type { Queue } from "../04-ring.ts";

const NEXT = 1, WRITE = 2;

export async function readSector(vm: Vm, queue: Queue, sector: number): Promise<Uint8Array> {
  const { memory } = vm;
  const [header, data, status] = [queue.scratch, queue.scratch + 16, queue.scratch + 528];
  memory.writeInt(header + 8, 4, sector);

  // One request is out at a time, so each can use the same descriptors.
  const chain = [[header, 16, NEXT], [data, 512, NEXT | WRITE], [status, 1, WRITE]];
  chain.forEach(([address, length, flags], number) => {
    const descriptor = queue.descriptors + 16 * number;
    memory.writeInt(descriptor, 4, address);
    memory.writeInt(descriptor + 8, 4, length);
    memory.writeInt(descriptor + 12, 2, flags);
    memory.writeInt(descriptor + 14, 2, number + 1);
  });

  const index = memory.readInt(queue.available + 2, 2);
  memory.writeInt(queue.available + 4 + 2 * (index % queue.size), 2, 0);
  memory.writeInt(queue.available + 2, 2, index + 1);
  vm.bus.write(queue.doorbell, 4, 0);

  await queue.interrupt();
  if (memory.readInt(status, 1) !== 0) throw new Error(`cannot read sector ${sector}`);
  return memory.read(data, 512);
}
